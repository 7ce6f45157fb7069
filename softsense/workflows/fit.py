"""`fit`: a plant's parameters from its logs, and how far to believe them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from drivers.logs.log import LogOptions
from estimators.calibration.fit import Fitted, as_in_the_fit, fit_parameters
from estimators.calibration.lack_of_fit import LackOfFit
from estimators.calibration.least_squares import Method
from estimators.progress import Progress, silently
from plant_configs.schema.errors import InputError, unknown
from plant_configs.schema.name_lists import listed
from plant_configs.schema.table_points import with_tables_freed
from plant_configs.schema.tables import Plant
from softsense.workflows.experiments import Experiment, LogSource, bind_all
from softsense.workflows.replay import Replay, replay_experiment
from softsense.workflows.shown import Shown

MAX_FREE, MAX_STARTS = 60, 1000


@dataclass(frozen=True, repr=False)
class Fit(Shown):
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
            plant = as_in_the_fit(self.plant, self.method, initial, self.parameters)
            runs.append(replay_experiment(plant, experiment))
        return runs


def freed(plant: Plant, names: Collection[str]) -> tuple[Plant, list[str]]:
    """The parameters that `--free` names; and the plant, which a freed table gives new ones."""
    plant, free = with_tables_freed(plant, listed(names))
    for name in free:
        if name not in plant.written.parameters:
            raise InputError(f"--free: {unknown('parameter', name, plant.written.parameters)}")
    if len(free) > MAX_FREE:
        raise InputError(f"--free: the limits are {MAX_FREE} parameters, a table's values included")
    return plant, free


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
    plant, free = freed(plant, free)
    if not 1 <= starts <= MAX_STARTS:
        raise InputError(f"--starts: the limits are 1 to {MAX_STARTS}")
    experiments = bind_all(plant, logs, hide, options)
    runs = [experiment.undelayed()[0] for experiment in experiments]
    found = fit_parameters(plant, runs, free, method, starts, keep_initial, progress)
    return Fit(
        plant=found.plant,
        method=found.method,
        parameters=found.parameters,
        correlation=found.correlation,
        undetermined=[name for name, each in found.parameters.items() if not each.determined],
        initial=found.initial,
        lack_of_fit=found.lack_of_fit,
        verdict=found.verdict,
        notes=[note for experiment in experiments for note in experiment.log.notes],
        experiments=experiments,
    )
