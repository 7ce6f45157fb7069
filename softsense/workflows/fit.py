"""`fit`: a plant's parameters from its logs, and how far to believe them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc

from drivers.logs.log import LogOptions
from estimators.calibration.least_squares import Method, Solution, solve
from estimators.progress import Progress, silently
from estimators.runtime.c_compiler import compile_function
from plant_configs.schema.errors import InputError, unknown
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant
from softsense.workflows.experiments import Experiment, LogSource, bind_all
from softsense.workflows.replay import Replay, replay_experiment

MAX_FREE = 60
_TIED = 0.98


@dataclass(frozen=True)
class Fitted:
    value: float
    sd: float
    low: float
    """With `high`, the 95 % interval."""
    high: float
    start: float
    determined: bool
    """False if the interval reaches further than the value and the start are large."""


@dataclass(frozen=True)
class LackOfFit:
    ratio: float
    """The residuals' root mean square, in units of the noise that should explain them."""
    p: float
    """The chance of so large a ratio from that noise alone."""
    sensors: dict[str, float]


@dataclass(frozen=True)
class Fit:
    plant: Plant = field(repr=False)
    """With the fitted values and their covariance."""
    method: Method
    parameters: dict[str, Fitted]
    correlation: dict[str, dict[str, float]]
    undetermined: list[str]
    initial: list[dict[str, float]]
    """Of each log."""
    lack_of_fit: LackOfFit
    verdict: list[str]
    notes: list[str]
    experiments: list[Experiment] = field(repr=False)

    def runs(self) -> list[Replay]:
        """Each log against the fitted model, from its fitted initial state."""
        runs = []
        for experiment, initial in zip(self.experiments, self.initial, strict=True):
            plant = _started(self.plant, initial, self.parameters)
            if self.method == "simulation":
                still = plant.estimator.changed(kind="open-loop", trust=1e30, linear=False)
                plant = plant.changed(estimator=still)
            runs.append(replay_experiment(plant, experiment))
        return runs


def fit(
    plant: Plant,
    logs: LogSource | Sequence[LogSource],
    free: Collection[str] = (),
    *,
    method: Method | None = None,
    starts: int = 4,
    keep_initial: bool = False,
    hide: Collection[str] = (),
    options: LogOptions | None = None,
    progress: Progress = silently,
) -> Fit:
    """Fit the `free` parameters and each log's initial state. Raises InputError.

    The default `method` is a free simulation; or the filter's one-step prediction if the plant
    has a drifting parameter that is not `free`, as no simulation can follow that.
    """
    free = list(dict.fromkeys([free] if isinstance(free, str) else free))
    for name in free:
        if name not in plant.written.parameters:
            raise InputError(f"--free: {unknown('parameter', name, plant.written.parameters)}")
    if len(free) > MAX_FREE or not 1 <= starts <= 1000:
        raise InputError(f"the limits are {MAX_FREE} names in --free, and 1 to 1000 --starts")
    drifting = [n for n, p in plant.parameters.items() if p.estimate and p.drift and n not in free]
    method = method or ("filter" if drifting else "simulation")
    experiments = bind_all(plant, logs, hide, options)
    runs = [experiment.timely()[0] for experiment in experiments]
    found = solve(plant, runs, free, method, starts, compile_function, progress)

    parameters, sd = {}, np.sqrt(np.diag(found.doubt.covariance).clip(0))
    for i, name in enumerate(free):
        start, half = plant.parameters[name].value, float(found.doubt.half_width[i])
        value = float(found.values[i])
        spread = float(sd[i]) if np.isfinite(half) else np.inf
        determined = half < (max(abs(value), abs(start)))
        parameters[name] = Fitted(value, spread, value - half, value + half, start, determined)
    kept = [i for i, fitted in enumerate(parameters.values()) if 0 < fitted.sd < np.inf]
    names = [free[i] for i in kept]
    covariance = found.doubt.covariance[np.ix_(kept, kept)]
    pattern = (covariance / np.outer(sd[kept], sd[kept])).tolist()
    correlation = {
        n: dict(zip(names, row, strict=True)) for n, row in zip(names, pattern, strict=True)
    }

    changes: dict[str, Any] = {
        f"parameters.{n}.value": _rounded(plant, n, p) for n, p in parameters.items()
    }
    # An estimated parameter's sd is the filter's room to learn, which a fit must not take away.
    changes |= {
        f"parameters.{name}.sd": float(f"{parameters[name].sd:.3g}")
        for name in names
        if not plant.parameters[name].estimate
    }
    if names:
        matrix = [[float(f"{entry:.12g}") for entry in row] for row in covariance]
        changes["covariance.parameters"] = {"names": names, "matrix": matrix}
    if keep_initial:
        first = found.initial[0]
        changes |= {f"states.{n}.initial": first[n] for n in plant.written.states if n in first}
    misfit = _lack_of_fit(plant, found)
    return Fit(
        overridden(plant, changes),
        method,
        parameters,
        correlation,
        [name for name, fitted in parameters.items() if not fitted.determined],
        found.initial,
        misfit,
        _verdict(plant, parameters, correlation, misfit, method, found.converged),
        [note for experiment in experiments for note in experiment.log.notes],
        experiments,
    )


def _rounded(plant: Plant, name: str, fitted: Fitted) -> float:
    return plant.parameters[name].clip(float(f"{fitted.value:.7g}"))


def _started(plant: Plant, initial: dict[str, float], free: Collection[str]) -> Plant:
    states = {n: s.changed(initial=initial[n], sd=0.0) for n, s in plant.states.items()}
    parameters = {
        n: p.changed(value=initial[n], sd=0.0) for n, p in plant.parameters.items() if n in initial
    }
    parameters |= {name: plant.parameters[name].changed(sd=0.0, drift=0.0) for name in free}
    return plant.changed(states=states, parameters=plant.parameters | parameters)


def _lack_of_fit(plant: Plant, found: Solution) -> LackOfFit:
    squares = np.vstack(found.errors) ** 2
    counts = np.isfinite(squares).sum(axis=0)
    sums = np.nansum(squares, axis=0)
    degrees = max(counts.sum() - found.unknowns, 1)
    each = zip(plant.measurements, sums, counts, strict=True)
    sensors = {name: float(np.sqrt(total / count)) for name, total, count in each if count}
    return LackOfFit(
        float(np.sqrt(sums.sum() / degrees)), float(chdtrc(degrees, sums.sum())), sensors
    )


def _verdict(
    plant: Plant,
    parameters: dict[str, Fitted],
    correlation: dict[str, dict[str, float]],
    misfit: LackOfFit,
    method: Method,
    converged: bool,
) -> list[str]:
    verdict = []
    for name, fitted in parameters.items():
        entry = plant.parameters[name]
        called = f"{name} ({entry.about})" if entry.about else name
        if not np.isfinite(fitted.sd):
            cause = "it has no effect on them, or none that others do not have too"
            verdict.append(f"{called} cannot be determined from these logs: {cause}.")
        elif not fitted.determined:
            verdict.append(
                f"{called} cannot be determined from these logs: its interval is too wide."
            )
        elif any(abs(fitted.value - bound) <= 1e-3 * fitted.sd for bound in entry.bounds):
            verdict.append(f"{called} has ended on its bound, where its interval does not hold.")
    verdict += [
        f"{a} and {b} can stand in for each other (correlation {row[b]:.3f})."
        for a, row in correlation.items()
        for b in row
        if a < b and abs(row[b]) > _TIED
    ]
    noise = "the sensor noise" if method == "simulation" else "the sensor and process noise"
    if misfit.p >= 0.01:
        verdict.append(f"No lack of fit: the residuals are no larger than {noise} explains.")
    else:
        worst = max(misfit.sensors, key=misfit.sensors.__getitem__)
        verdict.append(
            f"Lack of fit: the residuals of {worst} are {misfit.sensors[worst]:.2f} times what "
            f"{noise} explains. The model misses something, or the noise is understated; "
            "`softsense tune` allows for either."
        )
    return verdict + ["The search ran out of steps; fit again from its result."] * (not converged)
