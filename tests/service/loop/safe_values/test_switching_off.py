"""A controller has written heater = 80, and something goes wrong. The safe value is 0."""

import os
import shutil
import signal
import sqlite3
from contextlib import closing

import pytest

from tests.heater import fill_disk, owed
from tests.processes import ROOT, alive, slow_case, wait_for


@pytest.mark.parametrize("bath", ["rtu", "answering", "streaming"], indirect=True)
@pytest.mark.slow
def test_frames_lost_at_shutdown_are_sent_again(bath):
    service = bath.heat()
    bath.heater.to_lose = 2
    assert (service.stop(), bath.heater.power) == (0, 0)


@pytest.mark.slow
def test_a_value_still_owed_at_exit_is_said_with_status_1_and_written_at_the_next_start(bath):
    service = bath.heat()
    bath.heater.dead = True
    assert service.stop() == 1
    assert "NOT SWITCHED OFF: bath: heater is owed its safe value 0" in service.output
    bath.heater.dead = False
    service = bath.serve()
    bath.goes_off()
    wait_for(lambda: service.health()["status"] == "ok")
    assert service.stop() == 0


def test_a_device_that_acknowledges_but_stays_on_is_not_taken_for_off(bath):
    bath.describe(safe_after=0.5)
    service = bath.heat()
    bath.heater.hold = lambda *_, **__: None  # as a controller switched to manual
    bath.heater.tables[1, 3, 0] = 80
    wait_for(lambda: "still reads 80" in owed(service))
    del bath.heater.hold
    wait_for(lambda: service.health()["status"] == "ok")
    assert bath.heater.power == 0


@pytest.mark.slow
def test_blocked_output_stops_neither_the_loop_nor_its_restart_nor_the_shutdown(bath):
    bath.describe(safe_after=3)
    service = bath.heat()
    service.clog()
    bath.heater.dead = True  # which is worth a warning
    service.until(lambda estimate: estimate["quality"] == "coasting")
    bath.heater.dead = False
    bath.goes_off()
    os.kill(first := service.loop_pid(), signal.SIGKILL)
    wait_for(lambda: service.health()["loop"]["pid"] not in (first, None), "a restart")
    wait_for(lambda: service.put(heater=80).status_code == 200)
    assert (service.stop(), bath.heater.power) == (0, 0)


@pytest.mark.slow
def test_a_hung_rig_still_gets_its_safe_value_and_is_restarted(bath):
    bath.describe(safe_after=3)
    service = bath.heat(can_hang=True)
    loop = service.loop_pid()
    bath.hang()
    bath.goes_off()
    assert alive(loop)
    wait_for(lambda: service.health()["loop"]["restarts"] == 1, "a restart")
    service.until(lambda estimate: estimate["quality"] == "good")
    assert "bath: its loop has hung" in service.output


@pytest.mark.slow
def test_a_hung_rig_holds_up_neither_a_write_of_the_safe_value_nor_the_shutdown(bath):
    service = bath.heat(can_hang=True)
    bath.hang()
    assert (service.put(heater=0).status_code, bath.heater.power) == (200, 0)
    assert service.stop() == 0


@pytest.mark.slow
def test_the_loop_runs_on_after_ctrl_z(bath):
    bath.describe(safe_after=3)
    service = bath.heat()
    loop = service.loop_pid()
    os.killpg(service.popen.pid, signal.SIGSTOP)  # with no shell, SIGTSTP would be discarded
    bath.goes_off()
    os.killpg(service.popen.pid, signal.SIGCONT)
    service.until(lambda estimate: estimate["quality"] == "good")
    assert service.loop_pid() == loop


@pytest.mark.slow
def test_a_frozen_loop_is_killed_at_shutdown_and_the_safe_value_written_without_it(bath):
    service = bath.heat()
    os.kill(service.loop_pid(), signal.SIGSTOP)
    assert (service.stop(), bath.heater.power) == (0, 0)


@pytest.mark.parametrize(
    "edit",
    [{"name": "power"}, *map(slow_case, [{"rig": "tub"}, {"writable": False}, {"address": 1}])],
    ids=str,
)
def test_an_edit_after_a_kill_does_not_cancel_what_is_owed(bath, edit):
    bath.heat_and_kill()
    bath.describe(**edit)
    service = bath.serve()
    bath.goes_off()
    wait_for(lambda: service.health()["status"] == "ok")
    assert service.stop() == 0


@pytest.mark.slow
def test_a_damaged_journal_does_not_cancel_what_is_owed(bath):
    bath.heat_and_kill()
    for path in bath.data.glob("bath.sqlite*"):
        path.write_bytes(b"\xa5" * 9000)
    bath.serve()
    bath.goes_off()


@pytest.mark.slow
def test_a_journal_that_cannot_be_opened_does_not_cancel_what_is_owed(bath):
    bath.heat_and_kill()
    journal = bath.data / "bath.sqlite"
    journal.rename(bath.data / "kept")
    journal.mkdir()
    service = bath.serve()
    bath.goes_off()
    journal.rmdir()
    (bath.data / "kept").rename(journal)
    service.until(lambda estimate: estimate["quality"] == "good")


def test_a_start_that_is_refused_still_writes_what_is_owed(bath, lab):
    bath.heat_and_kill()
    (lab.folder / "bath.toml").write_text("format = ")
    refused = lab.command("run", "bath.toml", "--data-dir", "data", status=2)
    assert ("not valid TOML" in refused.stderr, bath.heater.power) == (True, 0)


def test_make_safe_writes_what_is_owed_and_leaves_a_running_service_alone(bath, lab):
    service = bath.heat()
    refused = lab.command("make-safe", "--data-dir", "data", status=2)
    assert ("another softsense" in refused.stderr, bath.heater.power) == (True, 80)
    service.stop(signal.SIGKILL, group=True)
    done = lab.command("make-safe", "--data-dir", "data")
    assert ("heater set to its safe value 0" in done.stderr, bath.heater.power) == (True, 0)


@pytest.mark.slow
def test_a_register_that_is_now_something_else_is_not_written_but_named_until_cleared(bath):
    bath.heat_and_kill()
    bath.describe(name="valve", safe=100)
    service = bath.serve()
    service.until(lambda estimate: estimate["quality"] == "good")
    wait_for(lambda: "heater is owed its safe value 0" in owed(service))
    wait_for(lambda: "heater is owed its safe value 0" in service.output)
    assert (service.health()["status"], bath.heater.power) == ("degraded", 80)
    (record,) = (bath.data / "owed").glob("*.json")
    assert record.name in owed(service)
    record.unlink()
    wait_for(lambda: service.health()["status"] == "ok")
    assert (service.stop(), bath.heater.power) == (0, 80)


def test_with_a_full_disk_the_safe_value_goes_through_and_no_other(bath):
    service = bath.heat()
    fill_disk(service)
    assert (service.put(heater=90).status_code, bath.heater.power) == (503, 80)
    assert (service.put(heater=0).status_code, bath.heater.power) == (200, 0)
    assert service.stop() == 0


@pytest.mark.slow
def test_a_rig_that_its_controller_switched_off_may_be_unplugged(bath):
    service = bath.heat()
    service.put(heater=0).raise_for_status()
    wait_for(lambda: not list((bath.data / "owed").glob("*.json")))
    bath.heater.dead = True
    assert service.stop() == 0


def test_what_a_killed_service_of_the_first_release_owed_is_found_in_its_journal(bath, lab):
    """That release kept no `owed` folder. Its rig is not even among those that are served now."""
    bath.data.mkdir()
    journal = shutil.copy(ROOT / "tests/compatibility/format_1.sqlite", bath.data / "old.sqlite")
    with closing(sqlite3.connect(journal)) as database, database:
        database.execute("DELETE FROM events WHERE kind = 'safe'")
        database.execute(
            "UPDATE runs SET plant = json_set(plant, '$.devices.daq.port', ?)",
            [str(lab.folder / "unplugged")],
        )
    service = bath.serve()
    wait_for(lambda: "reactor: " in owed(service) and "unplugged" in owed(service))
