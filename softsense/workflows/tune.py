"""`tune`: a plant's noise settings from its logs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from drivers.logs.log import LogOptions
from estimators.calibration.held_settings import held_settings
from estimators.calibration.tune import Run, Setting, tune_noise
from estimators.progress import Progress, silently
from plant_configs.schema.tables import Plant
from softsense.workflows.experiments import (
    Experiment,
    LogSource,
    as_references,
    bind_all,
    started_known,
)
from softsense.workflows.replay import Replay, replay_experiment
from softsense.workflows.shown import Shown

_NOT_JUDGED = (
    "Logs that were tuned on cannot show that a band holds on another run; "
    "`softsense calibrate` judges that."
)


@dataclass(frozen=True, repr=False)
class Tuning(Shown):
    plant: Plant = field(repr=False)
    settings: dict[str, Setting]
    """By dotted key."""
    verdict: list[str]
    notes: list[str]
    experiments: list[Experiment] = field(repr=False)
    given: Plant | None = field(default=None, repr=False)
    """The plant before tuning."""

    def runs(self) -> list[Replay]:
        """Each log through the tuned filter."""
        return list(self._runs)

    def runs_before(self) -> list[Replay]:
        """Each log through the filter as it was given."""
        return [replay_experiment(self.given or self.plant, each) for each in self.experiments]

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
    hold: Collection[str] = (),
    release: Collection[str] = (),
    options: LogOptions | None = None,
    progress: Progress = silently,
) -> Tuning:
    """The noise under which the logs are most likely. Raises InputError.

    A `reference` is withheld from the filter, from the start or `hide_after` seconds, and the
    bands are tuned to cover it. Settings to `hold` stay as they are, and so does the noise of a
    conserved quantity with no reference, unless you `release` it.
    """
    reference, options = as_references(plant, reference, options)
    held, why = held_settings(plant, reference, hold, release)
    experiments, runs = bind_for_tuning(plant, logs, reference, hide_after, options)
    tuned, settings, verdict = tune_noise(plant, runs, trust_only, progress, held)
    verdict += [] if trust_only else why
    verdict.append(_NOT_JUDGED)
    notes = [note for experiment in experiments for note in experiment.log.notes]
    return Tuning(tuned, settings, verdict, notes, experiments, plant)


def bind_for_tuning(
    plant: Plant,
    logs: LogSource | Sequence[LogSource],
    reference: Collection[str],
    hide_after: float | None,
    options: LogOptions,
) -> tuple[list[Experiment], list[Run]]:
    """Each log with its references withheld: as `replay` takes it, and as tuning does."""
    bound = bind_all(plant, logs, reference, options)
    experiments = [started_known(plant, experiment, hide_after) for experiment in bound]
    runs = [Run(each.samples, each.hidden, *each.undelayed()) for each in experiments]
    return experiments, runs
