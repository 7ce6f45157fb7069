"""The heater goes off when Windows ends the service. Elsewhere this file is not collected."""

from contextlib import closing
from functools import partial

import pytest

from tests import windows
from tests.processes import Tanks, wait_for


@pytest.fixture
def pumping(lab):
    with closing(Tanks(lab)) as tanks:
        service = tanks.serve()
        service.until(lambda estimate: estimate["quality"] == "good")
        assert (service.put(v1=8).status_code, tanks.pump()) == (200, 8)
        yield tanks, service, windows.family_of(service.popen.pid)


def test_closing_the_console(pumping):
    tanks, _, processes = pumping
    windows.end(processes, partial(windows.send_console_event, event=windows.CTRL_CLOSE))
    assert tanks.pump() == 0


def test_logging_off_or_shutting_down_but_not_if_that_is_cancelled(pumping):
    tanks, service, processes = pumping
    wait_for(lambda: sum(bool(windows.windows_of(each)) for each in processes) >= 2)
    for process in processes:
        windows.end_session(process, cancelled=True)
    assert (service.put(v1=7).status_code, tanks.pump()) == (200, 7)
    windows.end([each for each in processes if windows.windows_of(each)], windows.end_session)
    assert tanks.pump() == 0


def test_ctrl_break(pumping):
    tanks, service, _ = pumping
    assert (service.stop(), tanks.pump()) == (0, 0)


def test_ending_both_processes_without_warning_leaves_it_to_make_safe(pumping, lab):
    tanks, _, processes = pumping
    for process in processes:
        process.suspend()
    windows.end(processes)
    assert tanks.pump() == 8
    lab.command("make-safe", "--data-dir", "data")
    assert tanks.pump() == 0


def test_the_demo_finds_beta(lab):
    demo = lab.serve("--speed", 30, command="demo")
    demo.until(lambda e: e["values"]["beta"]["sd"] < 0.02 > abs(e["values"]["beta"]["value"] - 0.9))
    assert demo.estimate("quadruple_tank")["values"]["h4"]["sd"] < 1
    assert demo.stop() == 0
