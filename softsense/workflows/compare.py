"""`compare`: the kinds of estimator on simulated runs of the plant's own scenario."""

import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from drivers.logs.log import LogOptions
from drivers.logs.unit_names import is_temperature
from estimators.comparison import RunScore, Standing, perturbed, score_run, standing
from estimators.filters.kinds import KINDS
from estimators.progress import Progress, silently
from estimators.runtime.estimator import Estimator
from estimators.runtime.tables import EstimateTable
from plant_configs.schema.errors import InputError, unknown
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant
from simulator.offline import simulate
from softsense.workflows.experiments import Experiment, bind
from softsense.workflows.shown import Shown
from softsense.workflows.workers import in_parallel

VARIANTS = (*KINDS, "ekf-stationary", "kf-stationary")
CASES = ("nominal", "perturbed")
MAX_RUNS = 100_000
_DEFAULT_PERIODS = 500
# Windows counts a process's time in steps of 16 ms, which is longer than many a whole run.
_clock = time.perf_counter if sys.platform == "win32" else time.process_time


@dataclass(frozen=True, repr=False)
class Comparison(Shown):
    runs: int
    rows: list[Standing]
    notes: list[str]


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
    if duration is None:
        duration = _DEFAULT_PERIODS * plant.period
    trials = _Trials(plant, variants, duration, error, runs)
    tasks = [(case, seed + run) for run in range(runs) for case in CASES]
    scores = dict(zip(tasks, in_parallel(trials.serve, tasks, progress), strict=True))
    rows = [
        standing(case, kind, [scores[case, seed + run][kind] for run in range(runs)])
        for case in CASES
        for kind in variants
    ]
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
            Estimator(variant, compile="never")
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
    runs: int

    def serve(self, tasks: Iterator[tuple[str, int]]) -> Iterator[dict[str, RunScore]]:
        """For each case and seed, the scores by kind."""
        estimators = {
            kind: Estimator(variant, compile="if it pays")
            for kind, variant in self.variants.items()
        }
        for estimator in estimators.values():  # now, or the first runs' times would include it
            estimator.prepare_for(int(self.runs * self.duration / self.plant.period))
        temperatures = [
            name
            for name, parameter in self.plant.parameters.items()
            if is_temperature(parameter.unit)
        ]
        for case, seed in tasks:
            true = self.plant
            if case == "perturbed":
                true = perturbed(true, self.error, temperatures, seed)
            run = bind(self.plant, simulate(true, self.duration, seed), (), LogOptions())
            yield {kind: self._score(estimator, run) for kind, estimator in estimators.items()}

    def _score(self, estimator: Estimator, run: Experiment) -> RunScore:
        began = _clock()
        _, rows = estimator.run(estimator.initial_state(), run.samples)
        seconds = _clock() - began
        truth = {name: run.truth[name] for name in self.plant.estimated}
        return score_run(EstimateTable(estimator.layout, rows), truth, seconds)
