"""Noise settings by maximum likelihood of the innovations, and of a reference if there is one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from estimators.arrays import Array
from estimators.progress import Progress
from estimators.runtime.estimator import kalman_filter
from estimators.runtime.records import STATUSES, width
from estimators.runtime.step_size import Compiler
from plant_configs.schema.tables import Plant

_REACH = 12.0  # how far the logarithm of a setting may move
# Settings that the data leaves open are drawn this gently, in logarithms, towards noise that
# is the same share of each quantity's initial sd. So a wrong start leaves no trace.
_PULL = 1.5
_READINGS_WEIGHT = 0.2  # beside a reference, which is what the sensor is wanted for
_LEAPS = np.log([1 / 30, 1 / 5, 5, 30])


@dataclass(frozen=True)
class Knob:
    """A standard deviation, and the `noise_sizes` that its square adds to."""

    start: float
    effect: Array
    spread: float = 0.0
    """The initial sd of what it moves; 0 to leave it to the data alone."""
    least: float = 0.0
    sensor: bool = False


@dataclass(frozen=True)
class Trial:
    samples: Array
    references: dict[str, tuple[Array, float]]
    """By published name: what a reference sensor read, and its noise."""


def sensor_noise(runs: Sequence[Array]) -> tuple[float, float]:
    """From second differences, which a smooth signal hardly shows in; and from the resolution."""
    series = [run[np.isfinite(run)] for run in runs]
    bends = np.concatenate([np.diff(each, 2) for each in series])
    steps = abs(np.concatenate([np.diff(each) for each in series]))
    if len(bends) < 10 or not steps.any():
        return np.nan, np.nan
    usual = bends[abs(bends) <= 4 * np.quantile(abs(bends), 0.9)]  # no spikes
    rounding = float(steps[steps > 0].min()) / np.sqrt(12)
    return max(float(np.sqrt(np.mean(usual**2) / 6)), rounding), rounding


class Tuner:
    """`plant` must have no gate: a filter must not be rewarded for ignoring its sensors."""

    def __init__(self, plant: Plant, trials: list[Trial], compiler: Compiler | None) -> None:
        self._kalman, self._trials = kalman_filter(plant, compiler), trials
        self._kalman.ladder.expect(300 * sum(len(trial.samples) for trial in trials))
        self._parts, self._names = self._kalman.layout.estimate, self._kalman.layout.names
        self._rows = [np.empty((len(trial.samples), width(self._parts))) for trial in trials]

    def cost(self, sizes: Array) -> float:
        """The negative log-likelihood."""
        self._kalman.retune(sizes)
        parts, total = self._parts, 0.0
        for trial, rows in zip(self._trials, self._rows, strict=True):
            self._kalman.run(self._kalman.initial, trial.samples, rows)
            weight = _READINGS_WEIGHT if trial.references else 1
            total -= weight * rows[:, parts["log_likelihood"]].sum()
            total += len(rows) * rows[-1, parts["resets"]][0]
            for name, (truth, noise) in trial.references.items():
                value, sd = (rows[:, parts[k]][:, self._names.index(name)] for k in ("value", "sd"))
                variance = sd**2 + noise**2
                total += np.nansum((truth - value) ** 2 / variance + np.log(variance)) / 2
        return float(total) if np.isfinite(total) else 1e300

    def drop_spikes(self, sizes: Array, gate: float) -> int:
        """Empty the lone readings that a gate would reject; how many there were."""
        self.cost(sizes)
        count, parts = 0, self._parts
        for trial, rows in zip(self._trials, self._rows, strict=True):
            z = rows[:, parts["innovation"]] / rows[:, parts["innovation_sd"]]
            readings = trial.samples[:, self._kalman.layout.sample["readings"]]
            y = np.pad(readings, ((1, 1), (0, 0)), "edge")
            lone = np.minimum(abs(y[1:-1] - y[:-2]), abs(y[1:-1] - y[2:])) > 2 * abs(y[2:] - y[:-2])
            # One that was rejected as a leap goes too: under other noise it might be fused.
            working = rows[:, parts["status"]] != STATUSES.index("failed")
            spikes = lone & (abs(z) > gate) & working
            readings[spikes] = np.nan
            count += int(spikes.sum())
        return count

    def best(self, rest: Array, knobs: list[Knob], progress: Progress) -> tuple[Array, Array]:
        """The knobs' values, and how much less likely the logs are at a third of each."""
        effects = np.array([k.effect for k in knobs])
        start = np.log([k.start for k in knobs])
        low = np.maximum(start - _REACH, np.log([max(knob.least, 1e-300) for knob in knobs]))
        process, calls = np.array([not knob.sensor for knob in knobs]), 0

        pulled = [i for i, knob in enumerate(knobs) if knob.spread]
        spreads = np.log([knobs[i].spread for i in pulled])

        def cost(logs: Array) -> float:
            nonlocal calls
            progress(1 - 0.5 ** ((calls := calls + 1) / (25 * len(knobs))))
            pull = np.var(logs[pulled] - spreads) * len(pulled) / (2 * _PULL**2) if pulled else 0
            return self.cost(rest + np.exp(2 * logs) @ effects) + float(pull)

        enough = 0.003 + 3e-6 * sum(map(len, self._rows))
        logs = _minimum(cost, np.maximum(start, low), low, start + _REACH, process, enough)
        least = cost(logs)
        return np.exp(logs), np.array(
            [cost(logs - np.log(3) * e) - least for e in np.eye(len(logs))]
        )


def _minimum(
    cost: Callable[[Array], float],
    x: Array,
    low: Array,
    high: Array,
    together: Array,
    enough: float,
) -> Array:
    """Far from its place a logarithm has no slope to follow, so leaps alternate with descents."""

    def scaled(z: Array, size: Array, base: float) -> float:
        return cost(z / size) - base

    least, units = cost(x), np.eye(len(x))
    for round_ in range(12):
        before = least
        for direction in (1.0 * together, *units):
            for trial in np.clip(x + np.outer(_LEAPS, direction), low, high):
                if (found := cost(trial)) < least:
                    x, least = trial, found
        if round_ and least > before - 30 * enough:
            break
        # A sensor's noise is a thousand times sharper than a drift; this evens them out.
        bends = [(cost(x + 0.2 * e) + cost(x - 0.2 * e) - 2 * least) / 0.04 for e in units]
        size = np.sqrt(np.clip(bends, 1, 1e12))
        options: Any = {"eps": 1e-3, "ftol": 1e-12, "gtol": enough**0.5, "maxiter": 25}
        bounds = Bounds(low * size, high * size)
        descent = minimize(
            scaled, x * size, (size, least), "L-BFGS-B", bounds=bounds, options=options
        )
        if (found := cost(descent.x / size)) < least:
            x, least = descent.x / size, found
    return x
