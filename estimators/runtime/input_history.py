"""Dead time: what each delayed input is when, from a list of the inputs' recent changes.

Inputs are held between samples, so a delayed one is a staircase too, whose steps fall between the
samples. Each such step becomes a row of its own, with no readings. That is exact for any delay and
any jitter, and takes no more work for a long delay than for a short one.

A discrete-time model knows only whole periods. It is given the staircase's mean over each.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from estimators.arrays import Array, Mask
from estimators.sampling import nearest_tick, simultaneous
from plant_configs.schema.tables import Plant

_WHOLE = 1e-9  # periods; 0.3 / 0.1 must count as 3


class History(NamedTuple):
    """The clock counts seconds, or the ticks of a discrete-time model."""

    clock: float
    """At the last sample."""
    changes: Array
    """A row for each: the clock, and the new values of the inputs that are delayed."""


class LastSample(NamedTuple):
    time: float
    phase: float
    """As in `Interval`."""


class Delayed(NamedTuple):
    """The samples, and the rows between them."""

    times: Array
    values: Array
    """Of each delayed input, from that time on."""
    is_sample: Mask
    history: History


class DeadTimes:
    def __init__(self, plant: Plant, parameters: Mapping[str, float] = {}) -> None:
        """With other values for these `parameters` than the file's."""
        self._period, self._discrete = plant.period, plant.discrete
        names = list(plant.inputs)
        source_of_each = [names.index(each.input) for each in plant.delayed_inputs.values()]
        self.sources, self._column = np.unique(source_of_each, return_inverse=True)
        """The places of the inputs that are delayed."""

        delays = np.maximum(plant.dead_times(parameters), 0)
        self._fraction = np.zeros(len(delays))
        if plant.discrete:
            periods = delays / plant.period
            delays = np.floor(periods + _WHOLE)
            self._fraction = np.where(periods - delays > _WHOLE, periods - delays, 0)
        # A fraction of a period takes that share from one tick earlier.
        both = np.stack([delays, delays + (self._fraction > 0)])
        self._taps, self._taps_of_each = np.unique(both, return_inverse=True)
        self.empty = History(0.0, np.empty((0, 1 + len(self.sources))))

    @np.errstate(invalid="ignore")  # the step refuses a time that is no number
    def apply(self, history: History, last: LastSample, times: Array, inputs: Array) -> Delayed:
        """`inputs` are the `sources` as the filter believes them, a row for each time."""
        clock = times
        if self._discrete:
            clock = history.clock + nearest_tick(last.phase + (times - last.time) / self._period)
        is_first = not len(history.changes)
        before = np.full_like(inputs[:1], np.nan) if is_first else history.changes[-1:, 1:]
        changed = (inputs != np.concatenate([before, inputs[:-1]])).any(axis=1)
        new = np.concatenate([clock[:, None], inputs], axis=1)[changed]
        if is_first:
            new[0, 0] = -np.inf  # the first value has always been there
        changes = np.concatenate([history.changes, new])
        known = len(history.changes) + changed.cumsum()

        is_sample = np.ones(len(times), bool)
        edges = np.concatenate([clock[:1] if is_first else [history.clock], clock])
        between, place = self._arrivals(changes[:, 0], edges)
        if len(between):
            when = between
            if self._discrete:
                earlier = np.append(last.time, times)[place]
                when = earlier + (between - edges[place]) * self._period
            order = np.argsort(np.append(place - 0.5, np.arange(len(times))), kind="stable")
            times, clock = np.append(when, times)[order], np.append(between, clock)[order]
            known, is_sample = np.append(known[place], known)[order], order >= len(between)

        looked_up = (clock + self._margin(clock))[:, None] - self._taps
        in_force = np.minimum(_count_until(changes[:, 0], looked_up), known[:, None]) - 1
        newer, older = self._taps_of_each
        values = changes[in_force[:, newer], 1 + self._column]
        if self._fraction.any():
            values += self._fraction * (changes[in_force[:, older], 1 + self._column] - values)
        oldest_needed = int(_count_until(changes[:, 0], clock[-1:] - self._taps[-1])[0]) - 1
        return Delayed(times, values, is_sample, History(clock[-1], changes[oldest_needed:]))

    def _arrivals(self, changed_at: Array, edges: Array) -> tuple[Array, np.ndarray]:
        """When changes arrive between two `edges`; and for each, the place of the earlier edge."""
        first, end = _count_until(changed_at, edges[[0, -1], None] - self._taps)
        arrivals = [changed_at[i:j] + tap for i, j, tap in zip(first, end, self._taps, strict=True)]
        due = np.unique(np.concatenate(arrivals))
        place = edges[1:-1].searchsorted(due)
        clearance = np.minimum(due - edges[place], edges[place + 1] - due)
        is_between = clearance > self._margin(due)
        return due[is_between], place[is_between]

    def _margin(self, clock: Array) -> Array:
        return simultaneous(clock, 1 if self._discrete else self._period)


def _count_until(changed_at: Array, clock: Array) -> np.ndarray:
    return changed_at.searchsorted(clock, "right")
