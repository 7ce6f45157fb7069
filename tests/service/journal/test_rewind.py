"""Lab results through the journal, on a simulated clock, beside a filter that had them at once."""

from contextlib import closing
from itertools import product

import numpy as np
import pytest

from service.journal.reader import JournalReader
from service.journal.rewind import last_stored
from service.journal.writer import Journal
from service.loop.lab_results import LabResults
from service.loop.messages import Command
from service.loop.recording import Recorder
from softsense import Estimator, Sample
from tests.plants import plant

# Not linear, so that it matters whether a result is fused with a tick's reading or after it.
LAB = {"equals": "exp(x)", "noise": 0.05, "manual": True}
PLANT = plant(overrides={"measurements.lab": LAB, "estimator.gate": False})
READING = 0.3


def stamp_at(seconds):
    return round(seconds * 1e9)


class Rig:
    """It ticks at 1, 2, 3... seconds, of wall time and of plant time."""

    def __init__(self, journal):
        self.journal, self.outcomes = journal, []
        self.recorder = Recorder(PLANT, journal, speed=1)
        self.recorder.plant_time = lambda _: journal.seq + 0.9
        self._lab = LabResults(self.recorder, journal, self.outcomes.append)

    def tick_until(self, last):
        for second in range(self.journal.seq + 1, last + 1):
            self.estimate = self.recorder.step(Sample(second, {"u": 1}, {"x": READING}))
            self.recorder.commit(self.estimate, stamp_at(second), duration=0, skipped=0)

    def post(self, drawn, value):
        self._lab.take(Command(1, PLANT.name, "measure", ("lab", value, stamp_at(drawn)), 0))
        while self._lab.jobs:
            self._lab.work(until=0)
        assert self.outcomes[-1].body["status"] == "fused"


@pytest.fixture(scope="module")
def estimator():
    return Estimator(PLANT)


@pytest.fixture
def rig(tmp_path):
    with closing(Journal(tmp_path / "lag.sqlite", PLANT)) as journal:
        yield Rig(journal)


def undelayed(estimator, last_tick, results):
    """The state and the estimate at that tick. `results` go by the time of drawing."""
    readings = {second: {"x": READING} for second in range(1, last_tick + 1)}
    for drawn, value in results.items():
        readings.setdefault(drawn, {})["lab"] = value
    state = estimator.initial_state()
    for time in sorted(readings):
        state, estimate = estimator.step(state, Sample(time, {"u": 1}, readings[time]))
    return state, estimate


@pytest.mark.parametrize(
    ("first", "second"), list(product([2.5, 3], [1.5, 2.75, 3.5, 4, 4.5, 5.5]))
)
def test_two_results_in_any_order_end_as_undelayed_ones_do(rig, estimator, first, second):
    rig.tick_until(4)
    rig.post(first, 1.6)
    rig.tick_until(6)
    rig.post(second, 1.9)
    rig.tick_until(7)
    _, expected = undelayed(estimator, 7, {first: 1.6, second: 1.9})
    found, wanted = rig.estimate.values["x"], expected.values["x"]
    assert (found.value, found.sd) == pytest.approx((wanted.value, wanted.sd), rel=1e-12)


def test_a_result_that_came_after_the_last_tick_is_there_after_a_restart(rig, estimator):
    rig.tick_until(4)
    rig.post(2.5, 1.6)
    _, state = last_stored(JournalReader(rig.journal.path), estimator)
    expected, _ = undelayed(estimator, 4, {2.5: 1.6})
    np.testing.assert_allclose(state.mean, expected.mean, rtol=1e-12)
    np.testing.assert_allclose(state.covariance, expected.covariance, rtol=1e-12)
