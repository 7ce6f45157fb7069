import os
import signal
import sys
from pathlib import Path

import pytest

from tests.processes import KILL, alive, slow_case, wait_for


def journalled(service):
    events = service.get(f"{service.route}/events")["events"]
    return [(e["kind"], e["detail"]["value"]) for e in events if "value" in e["detail"]]


def serve_with_hangups(tanks, disposition):
    """A child inherits what SIGHUP does, and the tests may themselves run under nohup."""
    before = signal.signal(signal.SIGHUP, disposition)
    try:
        return tanks.serve()
    finally:
        signal.signal(signal.SIGHUP, before)


def test_a_write_reaches_the_device_and_is_journalled(tanks):
    service = tanks.serve()
    service.estimate()
    assert service.put(v1=4.12345).json() == {"inputs": {"v1": pytest.approx(4.123)}}
    service.until(lambda e: e["inputs"] == pytest.approx({"v1": 4.123, "v2": 3}))
    assert journalled(service) == [("write", 4.12345)]


def test_a_quiet_controller_gets_the_safe_value(tanks):
    channel = "devices.plc.channels.v1"
    service = tanks.serve(settings={f"{channel}.safe": 1.5, f"{channel}.safe_after": 0.3})
    service.estimate()
    service.put(v1=5)
    service.until(lambda e: e["inputs"] == {"v1": 1.5, "v2": 3})
    assert journalled(service) == [("write", 5), ("safe", 1.5)]


@pytest.mark.parametrize(
    "name",
    ["SIGTERM", "SIGKILL", slow_case("SIGINT"), slow_case("SIGHUP")],
)
@pytest.mark.posix
def test_the_safe_value_is_written_however_the_service_is_stopped(tanks, name):
    number = signal.Signals[name]
    service = serve_with_hangups(tanks, signal.SIG_DFL)
    service.estimate()
    loop = service.health()["loop"]["pid"]
    service.put(v1=5).raise_for_status()
    service.stop(number, group=number != signal.SIGKILL)
    wait_for(lambda: not alive(loop))
    assert tanks.pump() == 0


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets kill() choose a thread")
@pytest.mark.parametrize("service_too", [True, False])
def test_the_safe_value_is_written_whichever_thread_a_signal_wakes(tanks, service_too):
    service = tanks.serve()
    service.estimate()
    loop = service.health()["loop"]["pid"]
    service.put(v1=5).raise_for_status()
    threads = {int(path.name) for path in Path(f"/proc/{loop}/task").iterdir()}
    os.kill(min(threads - {loop}), signal.SIGTERM)
    if service_too:
        service.stop()
    wait_for(lambda: not alive(loop), "the loop to end", patience=40)
    assert tanks.pump() == 0
    assert "Fatal" not in service.output


@pytest.mark.posix
def test_under_nohup_a_closed_terminal_stops_nothing(tanks):
    service = serve_with_hangups(tanks, signal.SIG_IGN)
    service.estimate()
    loop = service.health()["loop"]["pid"]
    os.killpg(service.popen.pid, signal.SIGHUP)
    os.kill(loop, signal.SIGHUP)
    later = service.estimate()["seq"] + 50
    service.until(lambda e: e["seq"] > later)
    assert service.health()["loop"]["pid"] == loop


@pytest.mark.slow
def test_a_restart_remembers_the_safe_value_that_a_killed_service_owed(tanks):
    service = tanks.serve()
    service.estimate()
    service.put(v1=5).raise_for_status()
    service.stop(KILL, group=True)
    assert tanks.pump() == 5
    service = tanks.serve(settings={"devices.plc.channels.v1.safe_after": 0.1})
    service.until(lambda e: e["inputs"]["v1"] == 0)


def test_an_input_that_was_never_written_is_left_alone(tanks):
    service = tanks.serve(settings={"devices.plc.channels.v1.safe_after": 0.01})
    service.estimate(after=10)
    service.stop()
    assert tanks.pump() == 3


@pytest.mark.slow
def test_a_write_to_a_dead_device_says_so(tanks):
    service = tanks.serve()
    service.estimate()
    tanks.close()
    reply = service.put(v1=5)
    assert (reply.status_code, "v1: not confirmed" in reply.json()["detail"]) == (409, True)
    assert service.stop() == 1
    assert "safe value of v1: cannot be written" in service.output
