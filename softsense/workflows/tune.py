"""`tune`: a plant's noise settings from its logs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from drivers.logs.log import LogOptions
from estimators.calibration.tune import Run, Setting, tune_noise
from estimators.progress import Progress, silently
from plant_configs.schema.tables import Plant
from softsense.workflows.experiments import Experiment, LogSource, bind_all, started_known
from softsense.workflows.replay import Replay, replay_experiment


@dataclass(frozen=True)
class Tuning:
    plant: Plant = field(repr=False)
    settings: dict[str, Setting]
    """By dotted key."""
    verdict: list[str]
    notes: list[str]
    experiments: list[Experiment] = field(repr=False)

    def runs(self) -> list[Replay]:
        """Each log through the tuned filter."""
        return list(self._runs)

    @cached_property
    def _runs(self) -> list[Replay]:
        return [replay_experiment(self.plant, experiment) for experiment in self.experiments]


def tune(
    plant: Plant,
    logs: LogSource | Sequence[LogSource],
    *,
    reference: Collection[str] = (),
    hide_after: float | None = None,
    trust_only: bool = False,
    options: LogOptions | None = None,
    progress: Progress = silently,
) -> Tuning:
    """The noise under which the logs are most likely. Raises InputError.

    A `reference` is withheld from the filter, from the start or `hide_after` seconds, and the
    bands are tuned to cover it.
    """
    bound = bind_all(plant, logs, reference, options)
    experiments = [started_known(plant, experiment, hide_after) for experiment in bound]
    runs = [Run(each.samples, each.hidden, *each.undelayed()) for each in experiments]
    tuned, settings, verdict = tune_noise(plant, runs, trust_only, progress)
    notes = [note for experiment in experiments for note in experiment.log.notes]
    return Tuning(tuned, settings, verdict, notes, experiments)
