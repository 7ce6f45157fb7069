"""What a worker of `calibrate` does: refine a plant without one fold, and judge it on that fold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.calibration.left_out import Fold, Stretch, Trace, to_learn_from
from estimators.calibration.refinements import Aim, Refine
from estimators.calibration.thinning import Thinning
from estimators.calibration.tune import Run
from estimators.model.angles import shortest
from estimators.runtime.tables import split_samples
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant
from softsense.workflows.experiments import Experiment
from softsense.workflows.replay import replay_experiment

BLIND_STRETCHES = 20
"""With no reference, a run is cut into so many stretches, and every other one is to be forecast."""


@dataclass(frozen=True)
class Task:
    plant: Plant
    fold: Fold
    """Empty for the plant that learns from everything."""
    refine: Refine | None


@dataclass(frozen=True)
class Outcome:
    plant: Plant
    traces: dict[Stretch, dict[str, Trace]]
    problem: str = ""
    """Why the refinement could not be made, if it could not."""


@dataclass(frozen=True)
class Trials:
    experiments: Sequence[Experiment]
    runs: Sequence[Run]
    aim: Aim
    thinning: Thinning

    def serve(self, tasks: Iterator[Task]) -> Iterator[Outcome]:
        for task in tasks:
            try:
                plant = self._refined(task)
                yield Outcome(plant, {each: self._judged(plant, each) for each in task.fold})
            except InputError as error:
                if task.refine is None:
                    raise
                yield Outcome(task.plant, {}, str(error))

    def _refined(self, task: Task) -> Plant:
        if task.refine is None:
            return task.plant
        runs = to_learn_from(task.plant, self.runs, task.fold, self.thinning)
        refined = task.refine(self.thinning.plant(task.plant), runs, self.aim)
        return self.thinning.restored(refined, like=task.plant)

    def _judged(self, plant: Plant, stretch: Stretch) -> dict[str, Trace]:
        """By the plant's own estimator on every row of the log, as `replay` would run it."""
        experiment = self.experiments[stretch.run]
        if not self.aim.references:
            experiment = _blinded(plant, experiment)
        run = replay_experiment(plant, experiment)
        time = experiment.samples[:, 0]
        rows, traces = stretch.holds(time), {}
        for name in experiment.hidden:
            quantity, reference = run.references[name]
            value, sd, sensor = run.value(quantity), run.sd(quantity), plant.measurements.get(name)
            if sensor and sensor.wrap:
                reference = value + shortest(reference - value, sensor.wrap)
            if sensor and not self.aim.references:  # what is forecast is the reading itself
                sd = np.hypot(sd, sensor.noise)
            traces[name] = Trace(time[rows], value[rows], sd[rows], reference[rows])
        return traces


def _blinded(plant: Plant, experiment: Experiment) -> Experiment:
    """Each sensor becomes its own reference, over every other stretch."""
    samples = experiment.samples.copy()
    _, _, readings = split_samples(plant, samples)
    blind = np.arange(len(samples)) * BLIND_STRETCHES // len(samples) % 2 == 1
    hidden = {}
    for column, (name, sensor) in zip(readings.T, plant.measurements.items(), strict=True):
        if not sensor.delay:
            hidden[name] = np.where(blind, column, np.nan)
            column[blind] = np.nan
    return replace(experiment, samples=samples, hidden=hidden)
