"""Pushed samples: which are taken, at what plant time, and who is waiting for the estimate."""

import time
from collections.abc import Callable
from http import HTTPStatus

from drivers.interface import Reading
from drivers.push import Push, pushed_readings
from estimators.sampling import missed_ticks
from service.journal.entries import Tick
from service.loop.messages import Command, Outcome, PushedSample, Refused
from service.loop.polling import Poll
from service.loop.recording import Recorder

# A simulation may run ahead of the clock in small steps. A leap is a wrong zone or unit, and
# would shut out every later sample as older than the last.
_LONGEST_LEAP = 60.0  # seconds
_LONGEST_LEAP_IN_INTERVALS = 10  # for a rig so slow that this is more


class PushedSamples:
    def __init__(self, recorder: Recorder, send: Callable[[Outcome], None]) -> None:
        self._recorder, self._send = recorder, send
        self._plant = recorder.estimator.plant
        self._interval = self._plant.period / recorder.speed
        self._last: tuple[int, float] | None = None  # the newest sample's stamp and plant time
        self._restarted = False
        self._stamps: dict[str, int] = {}  # of each channel's newest value, on a rig that polls
        self._waiting: list[int] = []  # the ids of the commands
        self.readings: dict[str, Reading] = {}
        """For the next tick."""

    def go_on_from(self, tick: Tick) -> None:
        """The journal's last, on a rig that steps once for each sample."""
        self._last = (tick.stamp, tick.estimate.time)
        self._restarted = True

    def take_as_tick(self, command: Command) -> float:
        """On a rig that steps once for each sample: gives its plant time. Raises Refused."""
        sample: PushedSample = command.argument
        filter_time = self._recorder.filter_time
        if sample.has_own_time:
            plant_time = self._own_time(sample)
            self._recorder.set_clock(plant_time, at=sample.taken)
        else:
            plant_time = max(self._recorder.plant_time(sample.taken), filter_time or 0.0)
        if self._restarted and filter_time is not None:
            periods_away = (plant_time - filter_time) / self._plant.period
            if missed_ticks(periods_away) > 0:
                self._recorder.cross_outage(until=plant_time)
        self._last, self._restarted = (sample.stamp, plant_time), False
        self.readings = pushed_readings(self._plant, sample.values)
        self._waiting.append(command.id)
        return plant_time

    def keep_for_next_tick(self, command: Command) -> None:
        """On a rig that also polls, and so cannot go back in time. Raises Refused."""
        sample: PushedSample = command.argument
        self._require_recent(sample)
        if sample.has_own_time:
            self._require_no_leap(sample, after=0)
            for name in sample.values.keys() & self._stamps.keys():
                _require_later(sample.stamp, self._stamps[name])
        self._stamps |= dict.fromkeys(sample.values, sample.stamp)
        overtaken = {name: self.readings[name] for name in sample.values if name in self.readings}
        if overtaken:  # they are used between two ticks, as a write is
            now = self._recorder.plant_time(time.monotonic())
            self._recorder.step(Poll.of(self._plant, overtaken).as_sample(now))
        self.readings |= pushed_readings(self._plant, sample.values)
        self._waiting.append(command.id)

    def answer(self, tick: Tick | None) -> None:
        """After a step that has used `readings`; None if the journal could not take it."""
        for command_id in self._waiting:
            if tick:
                self._send(Outcome(command_id, HTTPStatus.OK, {"tick": tick.packed()}))
            else:
                cause = f"the sample was used, but the journal {self._recorder.problem}"
                self._send(Refused(HTTPStatus.SERVICE_UNAVAILABLE, cause).outcome(command_id))
        self._waiting, self.readings = [], {}

    def _own_time(self, sample: PushedSample) -> float:
        """Counted from the last sample, so that the sender's clock sets the steps."""
        if self._last is None:
            self._require_no_leap(sample, after=0)
            return 0.0
        last_stamp, last_time = self._last
        _require_later(sample.stamp, last_stamp)
        self._require_no_leap(sample, after=last_stamp)
        plant_time = last_time + (sample.stamp - last_stamp) / 1e9 * self._recorder.speed
        if plant_time < (self._recorder.filter_time or 0.0):
            raise Refused(HTTPStatus.CONFLICT, "time: is before a lab result that has been fused")
        return plant_time

    def _require_no_leap(self, sample: PushedSample, after: int) -> None:
        leap = (sample.stamp - max(after, time.time_ns())) / 1e9
        if leap > max(_LONGEST_LEAP, _LONGEST_LEAP_IN_INTERVALS * self._interval):
            cause = f"time: is {leap:.0f} s in the future; check its zone and its unit"
            raise Refused(HTTPStatus.UNPROCESSABLE_ENTITY, cause)

    def _require_recent(self, sample: PushedSample) -> None:
        timeout = max(d.timeout for d in self._plant.devices.values() if isinstance(d, Push))
        age, oldest = time.monotonic() - sample.taken, self._interval + timeout
        if age <= oldest:
            return
        if not sample.has_own_time:
            raise Refused(HTTPStatus.SERVICE_UNAVAILABLE, "the loop was too busy, and did nothing")
        cause = f"time: is {age:.1f} s ago, and a rig that also polls takes up to {oldest:g} s"
        raise Refused(HTTPStatus.UNPROCESSABLE_ENTITY, cause)


def _require_later(stamp: int, last_stamp: int) -> None:
    if stamp == last_stamp:
        raise Refused(HTTPStatus.CONFLICT, "time: is that of the last sample, which stands")
    if stamp < last_stamp:
        cause = f"time: is {(last_stamp - stamp) / 1e9:g} s before that of the last sample"
        raise Refused(HTTPStatus.CONFLICT, cause)
