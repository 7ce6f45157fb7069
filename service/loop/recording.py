"""A rig's filter joined to its journal: nothing is published that is not stored."""

import logging
import sqlite3
import time
from collections.abc import Callable

from estimators.runtime.estimator import Estimator
from estimators.runtime.records import Estimate
from plant_configs.schema.tables import Plant
from service.journal.reader import JournalReader
from service.journal.writer import Journal, Tick, is_damage

log = logging.getLogger(__name__)


class Recorder:
    def __init__(self, plant: Plant, journal: Journal, speed: float) -> None:
        self.estimator, self._journal, self.speed = Estimator(plant), journal, speed
        self.layout = self.estimator.layout
        self._state = self._origin = self.estimator.initial_state().data
        self._samples: list[bytes] = []
        self._stored: bytes | None = None  # the state that the journal ends with
        self._epoch = time.monotonic()
        self.problem = ""

    def plant_time(self, monotonic: float) -> float:
        return (monotonic - self._epoch) * self.speed

    def recall(self, reader: JournalReader) -> None:
        """Go on from the journal's last tick, if the same filter made it."""
        plant, last = self.estimator.plant, reader.newest()
        if last is None:
            return
        away = max(time.time() - last.tick.stamp / 1e9, 0)
        self._epoch = time.monotonic() - away - last.tick.estimate.time / self.speed
        resumed = last.fingerprint in plant.with_either_noise()
        if resumed:
            sql = "SELECT revised FROM results WHERE seq > ? ORDER BY id"
            *_, (newest,) = [(last.state,), *reader.query(sql, last.tick.seq)]
            state = self.estimator.restore(newest)
            self._epoch = min(self._epoch, time.monotonic() - (state.time or 0) / self.speed)
            state = self.estimator.resume(
                state, max(self.plant_time(time.monotonic()), state.time or 0)
            )
            self._state = self._origin = state.data
            log.info("%s: resumed after seq %d, %.1f s away", plant.name, last.tick.seq, away)
        else:
            log.warning("%s: the model has changed, so the filter starts afresh", plant.name)
        self._journal.note("restart", away=away, resumed=resumed)

    @property
    def unstored(self) -> bytes:
        """The samples since the last tick."""
        return b"".join(self._samples)

    def revise(self, state: bytes) -> None:
        """Go on from this state, which has all samples so far in it."""
        self._state = self._origin = state

    def absorb(self, sample: bytes, late: Callable[[], bool] | None = None) -> Estimate:
        """Step the filter. The sample is stored with the next tick."""
        self._state, estimate = self.estimator.advance(self._state, sample, late)
        self._samples.append(sample)
        return Estimate(self.layout, estimate)

    def commit(self, estimate: Estimate, stamp: int, duration: float, skipped: int) -> Tick | None:
        """None if the journal cannot take it. The filter runs on either way."""
        origin, samples = self._origin, self.unstored
        self._origin, self._samples = self._state, []
        try:
            self._journal.open()
            tick = Tick(self._journal.seq + 1, stamp, duration, skipped, estimate)
            follows = origin is self._stored
            self._journal.append(tick, samples, self._state, None if follows else origin)
        except (sqlite3.Error, OSError) as error:
            self.problem = f"cannot be written, so no estimate is published: {error}"
            if is_damage(error):
                self.abandon_journal(error)
            return None
        self._stored, self.problem = self._state, ""
        return tick

    def abandon_journal(self, cause: object) -> None:
        self._stored = None
        self._journal.abandon(cause)
