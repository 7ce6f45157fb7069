"""A plant with dead time through its journal: restarts, lab results, replay, and the room taken."""

import math
import time
from contextlib import closing

import numpy as np
import pytest

from service.journal.reader import JournalReader
from service.journal.rewind import last_stored
from service.journal.writer import Journal
from service.loop.lab_results import LabResults
from service.loop.messages import Command
from service.loop.recording import Recorder
from softsense import Sample, Service, Settings, connect, replay
from tests.plants import plant

PLANT = plant(
    overrides={
        "states.x.rate": "(delay(u, 40.5) - x) / tau",
        "measurements.x.delay": 7.5,
        "measurements.lab": {"equals": "x", "noise": 0.05, "manual": True},
        "estimator.gate": False,
    }
)


def sample(second):
    return Sample(second, {"u": math.sin(second)}, {"x": 0.1 * math.cos(second)})


def tick_until(recorder, journal, last):
    estimates = []
    for second in range(journal.seq + 1, last + 1):
        estimates.append(recorder.step(sample(second)))
        recorder.commit(estimates[-1], second * 10**9, duration=0, skipped=0)
    return estimates


@pytest.fixture
def journal(tmp_path):
    with closing(Journal(tmp_path / "lag.sqlite", PLANT)) as opened:
        yield opened


def test_few_states_are_stored_and_any_can_be_gone_on_from(journal):
    recorder, reader = Recorder(PLANT, journal, speed=1), JournalReader(journal.path)
    estimator = recorder.estimator
    state = estimator.initial_state()
    for second in range(1, 80):
        tick_until(recorder, journal, second)
        state, _ = estimator.step(state, sample(second))
        assert last_stored(reader, estimator)[1].data == state.data
    steps = reader.steps(1)
    assert sum(len(step.state) for step in steps) <= len(steps) * len(steps[0].tick.estimate.data)


def test_lab_results_a_restart_and_a_replay_keep_the_inputs_that_are_under_way(journal):
    recorder, outcomes = Recorder(PLANT, journal, speed=1), []
    live = tick_until(recorder, journal, 70)
    with closing(Journal(journal.path, PLANT)) as reopened:
        journal.close()
        reopened.open()
        recorder = Recorder(PLANT, reopened, speed=1)
        estimator = recorder.estimator
        _, state = last_stored(JournalReader(journal.path), estimator)
        recorder.revise(estimator.resume(state, 70.5))
        lab = LabResults(recorder, reopened, outcomes.append)
        for now, drawn in ((80, 61), (90, 75), (95, 66)):
            live += tick_until(recorder, reopened, now)
            lab.take(Command(1, PLANT.name, "measure", ("lab", 0.3, drawn * 10**9), 0))
            while lab.jobs:
                lab.work(until=0)
        live += tick_until(recorder, reopened, 120)
    assert [outcome.body["status"] for outcome in outcomes] == ["fused"] * 3

    state = estimator.initial_state()
    for second in range(1, 121):
        now = sample(second)
        now.measurements["lab"] = 0.3 if second in (61, 75, 66) else None
        state, expected = estimator.step(state, now)
        state = estimator.resume(state, 70.5) if second == 70 else state
    assert live[-1].part("value") + live[-1].part("sd") == pytest.approx(
        expected.part("value") + expected.part("sd"), rel=1e-12
    )
    np.testing.assert_array_equal(
        replay(PLANT, journal.path).rows, [np.frombuffer(each.data) for each in live]
    )


@pytest.mark.slow
def test_a_step_that_is_under_way_when_the_service_stops_arrives_after_its_restart(tmp_path):
    pushed = {"driver": "push", "channels": {"u": {}, "x": {}}}
    rig = plant(overrides={"states.x.rate": "(delay(u, 40.5) - x) / tau", "devices.daq": pushed})
    start, found = math.floor(time.time()) - 100, []
    for seconds in (range(30), range(30, 60)):
        with (
            Service([rig], Settings(port=0, data_dir=tmp_path)) as service,
            connect(service.url, service.token) as client,
        ):
            for second in seconds:
                estimate = client.push({"u": float(second >= 5)}, start + second)
                found.append(estimate.values["x"].value)
    expected = 1 - np.exp(-np.maximum(np.arange(60) - 45.5, 0) / 10)
    assert found == pytest.approx(expected, abs=1e-5)
    assert replay(rig, tmp_path / "lag.sqlite").value("x").tolist() == found
