import time

import numpy as np
import pytest

from service.api.chart import chart
from service.journal.entries import Tick
from service.journal.reader import JournalReader
from service.journal.writer import Journal
from softsense import Estimator, replay
from tests.plants import plant


def record(journal, rig, seconds_ago, readings):
    now, time_ = time.time(), np.arange(len(readings))
    state = Estimator(rig).initial_state()
    for ago, estimate in zip(
        seconds_ago, replay(rig, {"time": time_, "u": 0 * time_, "x": readings}), strict=True
    ):
        tick = Tick(journal.seq + 1, int((now - ago) * 1e9), 0, 0, estimate)
        journal.append(tick, [], state, None)
    journal.close()


@pytest.mark.parametrize("ticks", [300, 5000, 40_000], ids=["whole", "thinned", "summaries"])
@pytest.mark.slow
def test_thinning_keeps_spikes_and_gaps(tmp_path, ticks):
    rig, path = plant(), tmp_path / "lag.sqlite"
    readings = np.random.default_rng(0).normal(0, 0.1, ticks)
    readings[[7, ticks // 3, ticks - 2]] = 30, -40, 50
    ago = np.arange(ticks, 0, -1) + ticks * (np.arange(ticks) < ticks // 256 * 128)
    record(Journal(path, rig), rig, ago, readings)
    drawn = chart(JournalReader(path), Estimator(rig).layout, 1.0, 3 * ticks, 400)
    assert {30, -40, 50} <= set(drawn["readings"]["x"])
    assert 90 < len(drawn["time"]) <= 405
    assert drawn["time"] == sorted(drawn["time"])
    low, value, high = (np.array(drawn["values"]["x"][key]) for key in ("low", "value", "high"))
    assert np.isnan(value).sum() == 1
    assert not ((low >= value) | (value >= high)).any()


def test_a_missing_reading_hides_no_extreme_in_a_stored_summary(tmp_path, monkeypatch):
    monkeypatch.setattr("service.journal.extremes._MOST_TICKS_READ", 0)
    rig, path, readings = plant(), tmp_path / "lag.sqlite", np.zeros(500)
    readings[200:203] = 30, np.nan, -40
    record(Journal(path, rig), rig, np.arange(500, 0, -1), readings)
    drawn = chart(JournalReader(path), Estimator(rig).layout, 1.0, 1000, 100)
    assert {30, -40} <= set(drawn["readings"]["x"])


def test_history_from_an_earlier_plant_file_is_matched_by_name(tmp_path):
    path, after = tmp_path / "lag.sqlite", plant(overrides={"parameters.gain.estimate": True})
    record(Journal(path, plant()), plant(), [4, 3], [0.1, 0.2])
    (journal := Journal(path, after)).open()
    record(journal, after, [2, 1], [0.3, 0.4])
    drawn = chart(JournalReader(path), Estimator(after).layout, 1.0, 60, 100)
    assert drawn["readings"]["x"] == [0.1, 0.2, 0.3, 0.4]
    np.testing.assert_equal(drawn["values"]["gain"]["value"], [np.nan, np.nan, 1, 1])
    assert chart(JournalReader(path), Estimator(after).layout, 1.0, 0.5, 100)["time"] == []
