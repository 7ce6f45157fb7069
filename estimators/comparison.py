"""Comparing estimators by Monte Carlo: drawing the true parameters, and scoring the runs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.calibration.scores import BAND
from estimators.model.noise import correlation
from estimators.runtime.tables import EstimateTable
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant

_CONVERGED = 3  # standard deviations; a consistent filter's errors have a root mean square of 1


@dataclass(frozen=True)
class RunScore:
    mean_square_error: dict[str, float]
    coverage: float
    converged: bool
    step_seconds: float


@dataclass(frozen=True)
class Standing:
    """Of one kind in one case, over all runs. Errors leave out the first tenth of each."""

    case: str
    kind: str
    rmse: dict[str, float]
    coverage: float
    """The share of the truth inside the 95 % bands."""
    converged: int
    """Runs with no reset, and all errors within 3 sd (as a root mean square) in the last tenth."""
    step_seconds: float


def perturbed(plant: Plant, relative_sd: float, temperatures: Collection[str], seed: int) -> Plant:
    """With other true values of the fixed parameters in its scenario.

    They are drawn by their `sd` and correlation. If none has an `sd`, all get the relative one,
    except for temperatures: 2 % of 300 K is no small error.
    """
    fixed = {name: p for name, p in plant.parameters.items() if not p.estimate}
    sd = {name: p.sd for name, p in fixed.items() if p.sd}
    if not sd:
        sd = {n: relative_sd * abs(p.value) for n, p in fixed.items() if n not in temperatures}
    if not sd:
        return plant
    random = np.random.default_rng([seed, 1])  # a stream apart from the simulator's
    correlations = correlation(plant.covariance.parameters, sd)
    draws = random.multivariate_normal(np.zeros(len(sd)), correlations)
    true = dict(plant.simulation.parameters)
    for name, z in zip(sd, draws.tolist(), strict=True):
        true[name] = fixed[name].clip(true.get(name, fixed[name].value) + sd[name] * z)
    return overridden(plant, {"simulation.parameters": true})


def score_run(estimates: EstimateTable, truth: dict[str, Array], seconds: float) -> RunScore:
    error = np.column_stack([estimates.value(name) - true for name, true in truth.items()])
    sd = np.column_stack([estimates.sd(name) for name in truth])
    tenth = len(error) // 10
    settled, ending = slice(tenth, None), slice(-tenth - 1, None)
    final_mean_square = np.mean((error / sd)[ending] ** 2, axis=0)
    mean_square = np.mean(error[settled] ** 2, axis=0)
    return RunScore(
        mean_square_error=dict(zip(truth, mean_square.tolist(), strict=True)),
        coverage=float(np.mean(abs(error[settled]) <= BAND * sd[settled])),
        converged=bool((final_mean_square < _CONVERGED**2).all()) and not estimates.resets,
        step_seconds=seconds / len(error),
    )


def standing(case: str, kind: str, runs: Sequence[RunScore]) -> Standing:
    rmse = {
        name: float(np.sqrt(np.mean([run.mean_square_error[name] for run in runs])))
        for name in runs[0].mean_square_error
    }
    return Standing(
        case,
        kind,
        rmse,
        coverage=float(np.mean([run.coverage for run in runs])),
        converged=sum(run.converged for run in runs),
        step_seconds=float(np.median([run.step_seconds for run in runs])),
    )
