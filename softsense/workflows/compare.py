"""Monte Carlo over the kinds of estimator, on the plant's own scenario."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from drivers.logs.log import LogOptions
from drivers.logs.units import canonical
from estimators.arrays import Array
from estimators.calibration.scores import BAND
from estimators.model.noise import correlation
from estimators.progress import Progress, silently
from estimators.runtime.c_compiler import compile_function
from estimators.runtime.estimator import Estimator
from plant_configs.schema.errors import InputError, unknown
from plant_configs.schema.estimator_settings import KINDS
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant
from simulator.offline import simulate
from softsense.workflows.experiments import bind
from softsense.workflows.files import StrPath
from softsense.workflows.workers import in_parallel

VARIANTS = (*KINDS, "ekf-stationary", "kf-stationary")
CASES = ("nominal", "perturbed")
MAX_RUNS = 100_000


@dataclass(frozen=True)
class Standing:
    """Errors leave out the first tenth of each run."""

    case: str
    kind: str
    rmse: dict[str, float]
    coverage: float
    """The share of the truth inside the 95 % bands."""
    converged: int
    """Runs with no reset, and all errors within 3 sd (as a root mean square) in the last tenth."""
    step_seconds: float


@dataclass(frozen=True)
class Comparison:
    runs: int
    rows: list[Standing]
    notes: list[str]

    def plot(self, path: StrPath) -> None:
        from softsense.reports.plots import plot_comparison

        plot_comparison(self, path)


def compare(
    plant: Plant,
    kinds: Sequence[str] = (),
    *,
    runs: int = 20,
    duration: float | None = None,
    error: float = 0.02,
    seed: int = 0,
    progress: Progress = silently,
) -> Comparison:
    """Every kind sees the same runs, on all cores. With no `kinds`, all that suit the plant.

    In the perturbed case the true parameters are drawn by their `sd`, or, if no fixed
    parameter has one, all but temperatures by the relative `error`.
    """
    if not 1 <= runs <= MAX_RUNS:
        raise InputError(f"--runs: expected 1 to {MAX_RUNS}, not {runs}")
    if not 0 <= error <= 1:
        raise InputError(f"--error: expected a share from 0 to 1, not {error}")
    variants, notes = _variants(plant, kinds)
    trials = _Trials(plant, variants, 500 * plant.period if duration is None else duration, error)
    tasks = [(case, seed + run) for run in range(runs) for case in CASES]
    figures = np.array(in_parallel(trials.serve, tasks, progress)).reshape(
        runs, len(CASES), len(variants), -1
    )
    rows = []
    for i, case in enumerate(CASES):
        for j, kind in enumerate(variants):
            coverage, converged, seconds, *squares = figures[:, i, j].T
            rmse = dict(
                zip(plant.estimated, np.sqrt(np.mean(squares, axis=1)).tolist(), strict=True)
            )
            summary = float(coverage.mean()), int(converged.sum()), float(np.median(seconds))
            rows.append(Standing(case, kind, rmse, *summary))
    return Comparison(runs, rows, notes)


def _variants(plant: Plant, kinds: Sequence[str]) -> tuple[dict[str, Plant], list[str]]:
    variants, notes = {}, []
    for name in kinds or VARIANTS:
        if name not in VARIANTS:
            raise InputError(f"--kinds: {unknown('kind', name, VARIANTS)}")
        kind = name.removesuffix("-stationary")
        try:
            variant = overridden(
                plant, {"estimator.kind": kind, "estimator.stationary": kind != name}
            )
            Estimator(variant)
            variants[name] = variant
        except InputError as error:
            if kinds:
                raise
            notes.append(f"{name} is left out: {error}")
    return variants, notes


@dataclass
class _Trials:
    plant: Plant
    variants: dict[str, Plant]
    duration: float
    error: float

    def serve(self, tasks: Iterator[tuple[str, int]]) -> Iterator[list[Array]]:
        estimators = [Estimator(variant, compile_function) for variant in self.variants.values()]
        for case, seed in tasks:
            true = self.plant if case == "nominal" else self._perturbed(seed)
            run = bind(self.plant, simulate(true, self.duration, seed), (), LogOptions())
            truth = np.column_stack([run.truth[name] for name in self.plant.estimated])
            yield [_judged(estimator, run.samples, truth) for estimator in estimators]

    def _perturbed(self, seed: int) -> Plant:
        plant, scenario = self.plant, self.plant.simulation
        fixed = {name: p for name, p in plant.parameters.items() if not p.estimate}
        sd = {name: p.sd for name, p in fixed.items() if p.sd}
        sd = sd or {
            name: self.error * abs(p.value)
            for name, p in fixed.items()
            if canonical(p.unit) not in ("K", "degC", "degF")  # 2 % of 300 K is no small error
        }
        if not sd:
            return plant
        pattern = correlation(plant.covariance.parameters, sd)
        draws = np.random.default_rng([seed, 1]).multivariate_normal(np.zeros(len(sd)), pattern)
        true = {
            name: fixed[name].clip(scenario.parameters.get(name, fixed[name].value) + sd[name] * z)
            for name, z in zip(sd, draws.tolist(), strict=True)
        }
        return overridden(plant, {"simulation.parameters": scenario.parameters | true})


def _judged(estimator: Estimator, samples: Array, truth: Array) -> Array:
    """Coverage, whether it converged, seconds per step, and each mean square error."""
    began = time.process_time()
    _, rows = estimator.run(estimator.initial_state(), samples)
    seconds = time.process_time() - began
    parts = estimator.layout.estimate
    tenth = len(rows) // 10
    value, sd = (rows[tenth:, parts[name]][:, : truth.shape[1]] for name in ("value", "sd"))
    error = value - truth[tenth:]
    ending = np.mean((error / sd)[-tenth - 1 :] ** 2, axis=0)
    converged = (ending < 9).all() and not rows[-1, parts["resets"]][0]
    covered = np.mean(abs(error) <= BAND * sd)
    return np.array([covered, converged, seconds / len(rows), *np.mean(error**2, axis=0)])
