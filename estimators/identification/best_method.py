"""Trying the quick methods, and keeping the one whose free run is best on the held-out end."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from estimators.identification.dead_time import dead_time
from estimators.identification.dynamic import identify_dynamic
from estimators.identification.lagged_model import identify_lagged
from estimators.identification.problem import Identified, Problem
from estimators.identification.signals import resample
from plant_configs.schema.errors import InputError

_CLEARLY_BETTER = 0.98  # times the RMSE; short of that, the earlier and smaller model stays
_USUAL_HOLDOUT = 0.3  # to choose by, if the model is to be judged on no held-out data


def identify_best(problem: Problem, delay: int | None) -> tuple[str, Identified]:
    """The method and its result. If none can take the data, raises the first one's InputError."""
    trial = replace(problem, holdout=problem.holdout or _USUAL_HOLDOUT)
    found = _dead_time(trial) if delay is None else 1
    subspace = partial(identify_dynamic, order=None, degrees={})
    candidates: dict[str, Callable[[Problem], Identified]]
    candidates = {"subspace": partial(subspace, delay=1 if delay is None else delay)}
    if found > 1:
        candidates[f"subspace with a delay of {found}"] = partial(subspace, delay=found)
    candidates["ridge"] = partial(identify_lagged, order=None, lags=None, delay=delay)

    results, refusals = {}, []
    for label, candidate in candidates.items():
        try:
            results[label] = candidate(replace(trial, method=label.split()[0]))
        except (InputError, np.linalg.LinAlgError) as refusal:
            refusals.append(refusal)
    if not results:
        raise refusals[0]
    errors = {label: _mean_rmse(result) for label, result in results.items()}
    best = next(iter(errors))
    for label, error in errors.items():
        if error < _CLEARLY_BETTER * errors[best]:
            best = label

    method, result = best.split()[0], results[best]
    if not problem.holdout:
        result = candidates[best](replace(problem, method=method))
    tried = ", ".join(f"{label} {error:.3g}" for label, error in errors.items())
    return method, replace(
        result, verdict=[f"Kept {best}. Held-out RMSE: {tried}.", *result.verdict]
    )


def _dead_time(problem: Problem) -> int:
    """From the rows that are fitted; 1 if they will not do."""
    try:
        data = resample(
            problem.source, problem.times, problem.inputs, problem.outputs, problem.period
        )
        fitted, _ = problem.split(len(data.u), needed=20)
        problem.require_change(problem.input_names, data.u[fitted])
    except InputError:
        return 1
    return dead_time(data.u[fitted], data.y[fitted])


def _mean_rmse(result: Identified) -> float:
    """The geometric mean over the outputs, so that their units do not matter."""
    with np.errstate(all="ignore"):
        mean = np.exp(np.mean(np.log([each.rmse for each in result.validation.values()])))
    return float(mean) if np.isfinite(mean) else np.inf
