"""Crashes, changed files, bad disks and bad clocks."""

import csv
import os
import signal
import sqlite3
import sys
from contextlib import closing

import pytest

from service.journal.reader import JournalReader
from service.journal.retention import Retention
from service.journal.writer import Journal
from softsense import FilterState, export, load_plant, replay
from tests.processes import KILL, alive, slow_case, wait_for


@pytest.fixture
def journal(lab):
    return lab.folder / "data" / "quadruple_tank.sqlite"


def seqs(estimates):
    return [estimate["seq"] for estimate in estimates]


@pytest.mark.posix
@pytest.mark.slow
def test_a_dead_loop_shows_as_stale_and_is_restarted(tanks):
    service = tanks.serve()
    service.estimate(after=5)
    loop = service.health()["loop"]["pid"]
    os.kill(loop, signal.SIGSTOP)
    last = service.until(lambda e: e["quality"] == "stale")
    assert service.http.get("/health").status_code == 503
    os.kill(loop, signal.SIGKILL)
    service.until(lambda e: e["quality"] == "good" and e["seq"] > last["seq"] + 5)
    assert service.health()["loop"]["restarts"] == 1
    assert seqs(history := service.history()) == list(range(1, len(history) + 1))


@pytest.mark.slow
@pytest.mark.posix
def test_a_hung_loop_is_killed(tanks):
    service = tanks.serve()
    service.estimate()
    os.kill(loop := service.health()["loop"]["pid"], signal.SIGSTOP)
    wait_for(lambda: not alive(loop))
    service.until(lambda e: e["quality"] == "good")


@pytest.mark.slow
def test_after_a_kill_the_filter_resumes_with_what_it_had_learnt(lab):
    wired = lab.sim("heater_mixer", {"simulation.events": []}, speed=100).wired
    service = lab.serve(*wired)
    before = service.until(lambda e: e["values"]["beta"]["sd"] < 0.02)
    service.stop(KILL, group=True)
    service = lab.serve(*wired)
    first = (
        service.until(lambda e: e["quality"] != "stale")
        and service.get(f"{service.route}/events")["events"][0]["seq"]
    )
    last, resumed = service.history(after=first - 2)[:2]
    assert last["seq"] >= before["seq"]
    (step,) = JournalReader(lab.folder / "data" / "heater_mixer.sqlite").steps(first - 1, 1)
    origin = FilterState(step.tick.estimate.layout, step.origin)  # before the first new reading
    assert origin.mean[3] == last["values"]["beta"]["value"]
    assert last["values"]["beta"]["sd"] < origin.covariance[3, 3] ** 0.5 < 0.1
    assert resumed["values"]["beta"]["sd"] < 0.1


def test_replaying_a_journal_gives_the_live_run_bit_for_bit(tanks, lab, journal):
    for _ in range(2):
        service = tanks.serve()
        for level in (2, 4, 3):
            service.estimate(after=service.estimate()["seq"] + 10)
            service.put(v1=level).raise_for_status()
        live = service.history()
        service.stop(KILL, group=True)
    lab.command("replay", "quadruple_tank", journal, "--out", "replayed.csv")
    lab.command("export", journal, "--out", "exported.csv")
    for name in ("replayed.csv", "exported.csv"):
        rows = list(csv.DictReader((lab.folder / name).read_text().splitlines()))[: len(live)]
        found = [(row["time"], float(row["h3"]), float(row["h3_sd"])) for row in rows]
        assert found == [
            (e["time"], e["values"]["h3"]["value"], e["values"]["h3"]["sd"]) for e in live
        ]
    retuned = replay(load_plant("quadruple_tank", ["states.h3.noise=0.05"]), journal, hide=["h2"])
    assert retuned.scores["h2"].rows > 60


@pytest.mark.slow
def test_a_changed_model_starts_afresh_and_the_history_stays_whole(tanks, lab, journal):
    service = tanks.serve()
    service.estimate(after=20)
    service.stop()
    count = JournalReader(journal).extent()[1]
    service = tanks.serve(settings={"parameters.k1.estimate": True})
    service.estimate(after=count)
    last, fresh = service.history(after=count - 1)[:2]
    assert ("k1" in last["values"], fresh["values"]["h3"]["sd"]) == (False, pytest.approx(1))
    assert "starts afresh" in service.output
    export(journal, lab.folder / "all.csv")
    rows = list(csv.DictReader((lab.folder / "all.csv").read_text().splitlines()))
    assert (rows[count - 1]["k1"], rows[count]["k1"]) == ("", "3.33")


@pytest.mark.slow
def test_a_second_service_on_one_folder_is_refused(tanks, lab):
    service = tanks.serve()
    refused = lab.command("run", *tanks.wired, "--port", 0, "--data-dir", "data", status=2)
    assert "another softsense is using this folder" in refused.stderr
    assert service.estimate(after=10)["seq"] > 10


@pytest.mark.parametrize("offset", [slow_case(0), 40_000], ids=["header", "middle"])
def test_a_damaged_journal_is_set_aside_whole(tanks, journal, offset):
    service = tanks.serve()
    service.estimate(after=100)
    service.stop()
    with journal.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xa5" * 9000)
    damaged = journal.read_bytes()
    service = tanks.serve()
    service.until(lambda e: e["quality"] == "good")
    (aside,) = service.health()["rigs"]["quadruple_tank"]["journals_set_aside"]
    assert (journal.parent / aside).read_bytes() == damaged
    assert (service.history()[0]["seq"] > 100) == bool(offset)


@pytest.mark.slow
def test_damage_found_while_running_sets_the_journal_aside(tanks, journal):
    service = tanks.serve()
    service.estimate(after=150)
    with closing(sqlite3.connect(journal)) as database:
        wait_for(lambda: database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0)
        (old,) = database.execute("SELECT estimate FROM ticks WHERE seq = 50").fetchone()
    page = journal.read_bytes().index(old) // 4096
    with journal.open("r+b") as file:
        file.seek(4096 * page)
        file.write(b"\xa5" * 4096)
    assert service.http.get(f"{service.route}/history").status_code == 503
    wait_for(lambda: service.health()["rigs"]["quadruple_tank"]["journals_set_aside"])
    assert service.history()[0]["seq"] > 150


def test_a_journal_from_a_newer_version_is_left_alone(tanks, lab, journal):
    journal.parent.mkdir()
    with closing(Journal(journal, load_plant("quadruple_tank"))) as writer:
        writer.open()
    with closing(sqlite3.connect(journal)) as database:
        database.execute("PRAGMA user_version = 99")
    refused = lab.command("run", *tanks.wired, "--port", 0, "--data-dir", "data", status=2)
    assert "journal format 99 is newer" in refused.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_with_no_room_on_disk_nothing_unstored_is_published_and_it_recovers(tanks):
    import resource

    service = tanks.serve()
    service.estimate(after=20)
    service.put(v1=5).raise_for_status()
    loop, unlimited = service.health()["loop"]["pid"], resource.RLIM_INFINITY
    resource.prlimit(loop, resource.RLIMIT_FSIZE, (4096, unlimited))  # the kernel refuses writes
    stuck = service.until(lambda e: e["quality"] == "stale")
    assert "cannot be written" in service.health()["rigs"]["quadruple_tank"]["problems"]["journal"]
    assert (service.history()[-1]["seq"], service.put(v1=6).status_code) == (stuck["seq"], 503)
    resource.prlimit(loop, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    service.until(lambda e: e["quality"] == "good")
    assert seqs(history := service.history()) == list(range(1, len(history) + 1))


SHIFTED_CLOCK = """
import os, time
real = time.time_ns
time.time_ns = lambda: real() - 3600 * 10**9 * os.path.exists("set-back")
time.time = lambda: time.time_ns() / 1e9
"""


def test_a_jump_of_the_wall_clock_moves_only_the_stamps(tanks, lab):
    (lab.folder / "sitecustomize.py").write_text(SHIFTED_CLOCK)
    path = os.pathsep.join([str(lab.folder), *sys.path])
    service = tanks.serve(env={"PYTHONPATH": path})
    before = service.estimate(after=20)
    (lab.folder / "set-back").touch()
    wait_for(lambda: service.health()["rigs"]["quadruple_tank"]["clock_jumps"] == 1)
    after = service.estimate(after=service.estimate()["seq"] + 20)
    assert (after["time"] < before["time"], after["quality"]) == (True, "good")
    assert max(e["values"]["h3"]["sd"] for e in service.history(after=20)) < 0.5
    (event,) = service.get(f"{service.route}/events")["events"]
    assert event["detail"]["seconds"] == pytest.approx(-3600, abs=1)


@pytest.mark.slow
def test_a_filter_that_breaks_down_touches_no_other_rig(tanks, lab):
    text = lab.command("new", "--like", "quadruple_tank").stdout
    (lab.folder / "wild.toml").write_text(text.replace("(q3 - q1 + g1*k1*v1) / A1", "h1^2"))
    service = tanks.serve("wild.toml")
    wait_for(lambda: service.health()["rigs"]["my_rig"]["resets"] > 1)
    assert service.until(lambda e: e["quality"] == "good")["alarms"] == []
    assert service.health()["rigs"]["quadruple_tank"]["resets"] == 0


@pytest.mark.slow
def test_retention_keeps_unsent_ticks_until_the_size_limit(tanks, journal):
    service = tanks.serve()
    service.estimate(after=200)
    service.stop()
    reader = JournalReader(journal)
    last = reader.extent()[1]

    def first_after(ticks, size, sent):
        with closing(Journal(journal, load_plant("quadruple_tank"))) as writer:
            writer.store_counters({"sent": sent or 0})
            while writer.delete_oldest(Retention(ticks, size, "sent" if sent else None)):
                pass
        return reader.extent()[0]

    assert first_after(150, 1e9, 10) == 11
    assert first_after(150, 1e9, None) == last - 149
    assert last - 149 < first_after(150, 100_000, 10) < last
    with closing(sqlite3.connect(journal)) as database:
        database.execute("VACUUM")
    assert 50_000 < journal.stat().st_size <= 100_000
    assert len(replay(load_plant("quadruple_tank"), journal)) == last - reader.extent()[0] + 1


@pytest.mark.parametrize("slave", ["rtu"], indirect=True)
def test_a_dead_bus_delays_no_other_bus_of_the_rig(tanks, lab, slave):
    slave.deliver = lambda *_: None
    slave.hold(0, 1)
    wired = {"h3": {"table": "input", "address": 0}}
    extra = {
        "measurements.h3": {"noise": 0.1},
        "devices.extra": slave.device(timeout=60, channels=wired),
    }
    service = tanks.serve(settings=extra)
    service.until(lambda e: e["seq"] > 50 and e["sensors"]["h1"]["status"] == "fused")
    assert len(slave.requests) == 1
    assert "h3" in service.health()["rigs"]["quadruple_tank"]["problems"]
