"""A rig's filter joined to its journal: nothing is published that is not stored."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress

from estimators.runtime.estimator import Estimator
from estimators.runtime.records import Estimate, FilterState, Sample
from plant_configs.schema.tables import Plant
from service.journal.entries import Tick
from service.journal.errors import JournalDamaged, JournalError
from service.journal.reader import JournalReader
from service.journal.rewind import last_stored
from service.journal.writer import Journal

log = logging.getLogger(__name__)


class Recorder:
    def __init__(self, plant: Plant, journal: Journal, speed: float) -> None:
        self.estimator, self.speed = Estimator(plant, compile="never"), speed
        self._journal = journal
        self._state = self.estimator.initial_state()
        self._origin = self._state  # what the next tick's samples start from
        self._stored: FilterState | None = None  # what the journal ends with
        self._time_zero = time.monotonic()  # when plant time was 0
        self.unstored: list[Sample] = []
        """The samples since the last tick."""
        self.problem = ""

    def plant_time(self, monotonic: float) -> float:
        return (monotonic - self._time_zero) * self.speed

    @property
    def filter_time(self) -> float | None:
        """The plant time of the last sample or lab result."""
        return self._state.time

    def set_clock(self, plant_time: float, at: float) -> None:
        """`at` is on the monotonic clock."""
        self._time_zero = at - plant_time / self.speed

    def resume(self, reader: JournalReader) -> Tick | None:
        """Go on from the journal's last tick: with its clock, and its state if the model is too."""
        stored = last_stored(reader, self.estimator)
        if stored is None:
            return None
        tick, state = stored
        rig = self.estimator.plant.name
        away = max(time.time() - tick.unix_time, 0)
        self.set_clock(tick.estimate.time, at=time.monotonic() - away)
        if state is None:
            log.warning("%s: the model has changed, so the filter starts afresh", rig)
        else:
            # A lab result may have taken the state beyond its tick, and time must not run back.
            state_time = state.time or 0
            self._time_zero = min(self._time_zero, time.monotonic() - state_time / self.speed)
            self.revise(state)
            log.info("%s: resumed after seq %d, %.1f s away", rig, tick.seq, away)
        with suppress(JournalError):  # the first tick reports it
            self._journal.add_event("restart", away=away, resumed=state is not None)
        return tick

    def cross_outage(self, until: float) -> None:
        """Take a resumed filter through the plant time in which nothing was seen."""
        if self._state.time is not None:
            self.revise(self.estimator.resume(self._state, max(until, self._state.time)))

    def revise(self, state: FilterState) -> None:
        """Go on from this state, which has all samples so far in it."""
        self._state = self._origin = state

    def step(self, sample: Sample, late: Callable[[], bool] | None = None) -> Estimate:
        """The sample is stored with the next tick."""
        self._state, estimate = self.estimator.step(self._state, sample, late)
        self.unstored.append(sample)
        return estimate

    def commit(self, estimate: Estimate, stamp: int, duration: float, skipped: int) -> Tick | None:
        """None if the journal cannot take it. The filter runs on either way."""
        origin, samples = self._origin, self.unstored
        self._origin, self.unstored = self._state, []
        follows_last_tick = origin is self._stored
        try:
            self._journal.open()
            tick = Tick(self._journal.seq + 1, stamp, duration, skipped, estimate)
            self._journal.append(tick, samples, self._state, None if follows_last_tick else origin)
        except JournalError as error:
            self.problem = f"cannot be written, so no estimate is published: {error}"
            if isinstance(error, JournalDamaged):
                self.abandon_journal(error)
            return None
        self._stored, self.problem = self._state, ""
        return tick

    def abandon_journal(self, cause: object) -> None:
        self._stored = None
        self._journal.abandon(cause)
