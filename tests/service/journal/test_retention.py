from contextlib import closing

import pytest

from service.journal.entries import Tick
from service.journal.reader import JournalReader
from service.journal.retention import Retention
from service.journal.writer import Journal
from softsense import Estimator, Sample
from tests.plants import plant


@pytest.mark.parametrize(
    "limits", [Retention(ticks=0, size=1e9), Retention(ticks=100, size=1)], ids=["age", "size"]
)
def test_the_newest_tick_stays_whatever_the_limits_so_that_a_restart_can_resume(tmp_path, limits):
    estimator, sample = Estimator(plant()), Sample(0, {"u": 0}, {"x": 0.1})
    state, estimate = estimator.step(estimator.initial_state(), sample)
    with closing(Journal(tmp_path / "lag.sqlite", plant())) as journal:
        for seq in range(1, 6):
            journal.append(Tick(seq, seq, 0, 0, estimate), [sample], state, None)
        while journal.delete_oldest(limits):
            pass
    assert JournalReader(journal.path).extent() == (5, 5)
