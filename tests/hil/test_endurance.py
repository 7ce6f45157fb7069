"""Long runs over the wire. `pytest --long` runs them at full length."""

import math
import random
import signal
from collections import Counter

import pytest

from service.journal.reader import JournalReader
from softsense import load_plant
from tests.processes import wait_for

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]
SPEED = 100
GAP = 200  # periods from one fault to the next
FAULTS = [
    {"fault": "silence", "duration": 20},
    {"fault": "silence", "on": "valves", "duration": 20},
    {"fault": "delay", "on": "sensors", "size": 0.1},  # 1.5 times the wait for a reply
    {"fault": "delay", "size": 0.22, "duration": 30},
    {"fault": "bad_crc", "duration": 10},
    {"fault": "noise", "duration": 20},
    {"fault": "unplug", "duration": 30},
    {"fault": "spike", "on": "T2", "size": 15},
    {"fault": "stuck", "on": "h2", "duration": 70},
    {"fault": "drift", "on": "T2", "size": 0.02, "duration": 40},
    {"fault": "open", "on": "T2", "duration": 30},
    {"fault": "open", "on": "h2", "duration": 30},
]
WIRED = load_plant("heater_mixer").devices["daq"].model_dump(exclude_unset=True)


def module(unit, first, second):
    """One register to a request, alike in shape, so that a stray reply could pass for either."""
    channels = {
        first: WIRED["channels"][first],
        second: WIRED["channels"][second] | {"address": 5},
    }
    return WIRED | {"id": unit, "baud": 9600, "timeout": 0.05, "channels": channels}


TWO_ON_ONE_BUS = {
    "devices": {"sensors": module(1, "T2", "h2"), "valves": module(2, "I1", "I2")},
    "simulation.inputs": {"I1": 35, "I2": 58},
    "simulation.initial": {"T1": 319.5, "h2": 0.42, "T2": 309.5},
}


def run(lab, ticks, events):
    sim = lab.sim("heater_mixer", TWO_ON_ONE_BUS | {"simulation.events": events}, SPEED)
    service = lab.serve(*sim.wired)
    while service.estimate(after=ticks, wait=10)["seq"] <= ticks:
        pass
    history = service.history()
    for estimate in history:
        assert all(math.isfinite(v["value"] + v["sd"]) for v in estimate["values"].values())
        # T2's register would read as a failed loop on h2, and h2's as 420 K on T2.
        assert 300 < (estimate["sensors"]["T2"]["value"] or 310) < 330
        assert 0.3 < (estimate["sensors"]["h2"]["value"] or 0.4) < 0.55
        assert estimate["held"] or estimate["inputs"] == pytest.approx({"I1": 35, "I2": 58})
    statuses = Counter((n, s["status"]) for e in history for n, s in e["sensors"].items())
    qualities = Counter(estimate["quality"] for estimate in history)
    print(len(history), "ticks:", dict(qualities), dict(statuses))
    return history, statuses


def test_every_fault_is_survived_and_quality_returns(lab, long):
    cycle = GAP * len(FAULTS)
    events = [fault | {"at": 300 + GAP * i, "every": cycle} for i, fault in enumerate(FAULTS)]
    history, statuses = run(lab, 20_000 if long else cycle + 300, events)
    marks = "".join("g" if estimate["quality"] == "good" else "-" for estimate in history)
    assert "-" * GAP not in marks
    assert marks.count("-g") >= 8 * (len(history) // cycle)
    for seen in (("T2", "rejected"), ("T2", "failed"), ("h2", "failed"), ("h2", "missing")):
        assert statuses[seen]


def test_a_healthy_run_fails_no_sensor(lab, long):
    _, statuses = run(lab, 20_000 if long else 1000, [])
    assert statuses["T2", "failed"] == statuses["h2", "failed"] == 0


@pytest.mark.needs("influxd")
def test_kills_and_outages_leave_journal_and_database_whole(lab, influx, long):
    chance, sim, served = random.Random(1), lab.sim("quadruple_tank", speed=SPEED), {}
    seq = 0
    for kill in range(20 if long else 4):
        service = lab.serve(*sim.wired, *influx.flags)
        for _ in range(chance.randrange(1, 120)):
            estimate = service.estimate(after=seq)
            seq = estimate["seq"]
            served[seq] = estimate["values"]
        service.stop(signal.SIGKILL, group=kill % 3 != 2)
        (influx.stop, influx.start)[kill % 2]()
    service = lab.serve(*sim.wired, *influx.flags)
    history = service.history()
    assert {seq: history[seq - 1]["values"] for seq in served} == served
    wait_for(lambda: len(influx.seqs()) > len(history))
    service.stop()
    ticks = JournalReader(lab.folder / "data" / "quadruple_tank.sqlite").ticks(limit=10**6)
    assert [tick.seq for tick in ticks] == influx.seqs() == list(range(1, len(ticks) + 1))
    print(len(ticks), "ticks in both")
