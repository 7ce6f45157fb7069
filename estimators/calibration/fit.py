"""A plant's parameters from runs of samples: the fitted plant, and how far to believe it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.arrays import Array
from estimators.calibration.lack_of_fit import LackOfFit, lack_of_fit
from estimators.calibration.least_squares import Method, Solution, solve
from estimators.calibration.scores import BAND
from estimators.progress import Progress
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant, initial_sd

_COLLINEAR = 0.98  # a correlation that makes each sd five times what it would be alone
_ON_BOUND = 1e-3  # standard deviations; the minimiser stops just short of a bound
_CONFLICT = 4  # standard deviations, which hardly any right initial value is off by
_SIGNIFICANCE = 0.01  # a right model is accused of lack of fit once in a hundred
_NO_PROCESS_NOISE = 1e30  # a `trust` that divides it away


@dataclass(frozen=True)
class Fitted:
    value: float
    sd: float
    low: float
    """With `high`, the 95 % interval."""
    high: float
    start: float
    determined: bool
    """False if the interval reaches further than the value, the start, and the file's own band."""


@dataclass(frozen=True)
class ParameterFit:
    plant: Plant
    method: Method
    parameters: dict[str, Fitted]
    correlation: dict[str, dict[str, float]]
    initial: list[dict[str, float]]
    lack_of_fit: LackOfFit
    verdict: list[str]


def fit_parameters(
    plant: Plant,
    runs: Sequence[Array],
    free: Sequence[str],
    method: Method | None,
    starts: int,
    keep_initial: bool,
    progress: Progress,
) -> ParameterFit:
    method = method or _default_method(plant, free)
    solution = solve(plant, runs, free, method, starts, progress)
    parameters = {name: _fitted(plant, name, solution, i) for i, name in enumerate(free)}

    identifiable = [i for i, name in enumerate(free) if 0 < parameters[name].sd < np.inf]
    names = [free[i] for i in identifiable]
    covariance = solution.uncertainty.covariance[np.ix_(identifiable, identifiable)]
    correlation = _correlation(names, covariance)

    changes = _plant_file_changes(plant, parameters, names, covariance)
    if keep_initial:
        for name, value in solution.initial[0].items():
            if name in plant.written.states:
                changes[f"states.{name}.initial"] = value

    misfit = lack_of_fit(np.vstack(solution.errors), plant.measurements, solution.unknowns)
    verdict = [*_warnings(plant, parameters, correlation), _judgement(misfit, method)]
    verdict += _conflicts(plant, solution)
    if not solution.converged:
        verdict.append("The search ran out of steps; fit again from its result.")
    fitted_plant = overridden(plant, changes)
    return ParameterFit(
        fitted_plant, method, parameters, correlation, solution.initial, misfit, verdict
    )


def as_in_the_fit(
    plant: Plant, method: Method, initial: dict[str, float], free: Collection[str]
) -> Plant:
    """The fitted plant, set to repeat one run as the fit saw it, from its `initial` state."""
    states = {
        name: state.changed(initial=initial[name], sd=0.0) for name, state in plant.states.items()
    }
    parameters = dict(plant.parameters)
    for name, parameter in plant.parameters.items():
        if name in free:
            parameters[name] = parameter.changed(sd=0.0, drift=0.0)
        elif name in initial:
            parameters[name] = parameter.changed(value=initial[name], sd=0.0)
    plant = plant.changed(states=states, parameters=parameters)
    if method == "filter":
        return plant
    free_run = plant.estimator.changed(kind="open-loop", trust=_NO_PROCESS_NOISE, linear=False)
    return plant.changed(estimator=free_run)


def _default_method(plant: Plant, free: Collection[str]) -> Method:
    """No simulation can follow a parameter that is left to drift."""
    others = (parameter for name, parameter in plant.parameters.items() if name not in free)
    return "filter" if any(each.estimate and each.drift for each in others) else "simulation"


def _fitted(plant: Plant, name: str, solution: Solution, place: int) -> Fitted:
    start, value = plant.parameters[name].value, float(solution.values[place])
    half_width = float(solution.uncertainty.half_width[place])
    variance = max(solution.uncertainty.covariance[place, place], 0)
    sd = float(np.sqrt(variance)) if np.isfinite(half_width) else np.inf
    entry = plant.parameters[name]
    low, high = entry.clip(value - half_width), entry.clip(value + half_width)
    # An offset may rightly be zero, so its size alone is nothing to compare an interval with.
    doubt_before = BAND * initial_sd(entry)
    determined = half_width < max(abs(value), abs(start), doubt_before)
    return Fitted(value, sd, low, high, start, determined)


def _correlation(names: list[str], covariance: Array) -> dict[str, dict[str, float]]:
    sd = np.sqrt(np.diag(covariance))
    rows = (covariance / np.outer(sd, sd)).tolist()
    return {name: dict(zip(names, rows[i], strict=True)) for i, name in enumerate(names)}


def _plant_file_changes(
    plant: Plant, parameters: dict[str, Fitted], names: list[str], covariance: Array
) -> dict[str, Any]:
    """By dotted key, rounded for a person to read. `covariance` is that of `names`."""
    changes: dict[str, Any] = {}
    for name, fitted in parameters.items():
        rounded = float(f"{fitted.value:.7g}")
        changes[f"parameters.{name}.value"] = plant.parameters[name].clip(rounded)
    for name in names:
        # An estimated parameter's sd is the filter's room to learn, which a fit must not take away.
        # It is written even if it was left out, or the covariance would stand in for it.
        entry = plant.parameters[name]
        sd = initial_sd(entry) if entry.estimate else float(f"{parameters[name].sd:.3g}")
        changes[f"parameters.{name}.sd"] = sd
    if names:
        matrix = [[float(f"{entry:.12g}") for entry in row] for row in covariance]
        changes["covariance.parameters"] = {"names": names, "matrix": matrix}
    return changes


def _warnings(
    plant: Plant, parameters: dict[str, Fitted], correlation: dict[str, dict[str, float]]
) -> list[str]:
    lines = []
    for name, fitted in parameters.items():
        entry = plant.parameters[name]
        called = f"{name} ({entry.about})" if entry.about else name
        undetermined = f"{called} cannot be determined from these logs"
        if not np.isfinite(fitted.sd):
            cause = "it has no effect on them, or none that others do not have too"
            lines.append(f"{undetermined}: {cause}.")
        elif not fitted.determined:
            lines.append(f"{undetermined}: its interval is too wide.")
        elif any(abs(fitted.value - bound) <= _ON_BOUND * fitted.sd for bound in entry.bounds):
            lines.append(f"{called} has ended on its bound, where its interval does not hold.")
    for a, row in correlation.items():
        for b, value in row.items():
            if a < b and abs(value) > _COLLINEAR:
                lines.append(f"{a} and {b} can stand in for each other (correlation {value:.3f}).")
    return lines


def _conflicts(plant: Plant, solution: Solution) -> list[str]:
    lines = []
    for log, wanted in enumerate(solution.initial_by_readings):
        for name, value in wanted.items():
            entry = plant.estimated[name]
            sd = initial_sd(entry)
            if name in plant.written.estimated and abs(value - entry.initial) > _CONFLICT * sd > 0:
                lines.append(
                    f"Conflict: the readings of log {log + 1} ask for an initial {name} of "
                    f"{value:.4g}, where the file says {entry.initial:g} +/- {sd:g}. It is taken "
                    f"as {solution.initial[log][name]:.4g}; mend the model, or that sd."
                )
    return lines


def _judgement(misfit: LackOfFit, method: Method) -> str:
    noise = "the sensor noise" if method == "simulation" else "the sensor and process noise"
    if misfit.p >= _SIGNIFICANCE:
        return f"No lack of fit: the residuals are no larger than {noise} explains."
    worst = max(misfit.sensors, key=lambda name: misfit.sensors[name])
    return (
        f"Lack of fit: the residuals of {worst} are {misfit.sensors[worst]:.2f} times what "
        f"{noise} explains. The model misses something, or the noise is understated; "
        "`softsense tune` allows for either."
    )
