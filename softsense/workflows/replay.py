"""Estimates from a log, and how they score against what was hidden."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from drivers.logs.log import LogOptions, data_frame
from estimators.arrays import Array
from estimators.calibration.hidden_sensors import with_hidden_outputs
from estimators.calibration.scores import Innovations, Score, innovations, score
from estimators.model.angles import shortest
from estimators.progress import Progress, silently
from estimators.runtime.estimator import Estimator
from estimators.runtime.records import Estimate, Layout
from estimators.runtime.smoothing import smooth as smoothed
from estimators.runtime.tables import EstimateTable
from plant_configs.schema.name_lists import listed
from plant_configs.schema.tables import Plant
from service.journal.format import is_journal
from service.journal.replay import replay_as_run
from softsense.workflows.experiments import Experiment, LogSource, bind_for_replay, started_known
from softsense.workflows.files import StrPath, write_csv
from softsense.workflows.logs import opened_journal
from softsense.workflows.rewinding import RewindingRun
from softsense.workflows.shown import Shown


@dataclass(frozen=True, repr=False)
class Replay(Shown):
    """One estimate for each row of a log. Iterating gives them as Estimate objects."""

    plant: Plant
    layout: Layout
    rows: Array = field(repr=False)
    time: Any = field(repr=False)
    """The log's own: seconds, or datetime64 if it has dates."""
    source: str
    references: dict[str, tuple[str, Array]] = field(default_factory=dict, repr=False)
    """By hidden measurement or `NAME_true` column: the quantity that it tests, and its values."""
    notes: list[str] = field(default_factory=list)

    @property
    def _table(self) -> EstimateTable:
        return EstimateTable(self.layout, self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, row: int) -> Estimate:
        return self._table.estimate(row)

    def __iter__(self) -> Iterator[Estimate]:
        return map(self.__getitem__, range(len(self)))

    def part(self, name: str) -> Array:
        return self._table.part(name)

    def value(self, name: str) -> Array:
        return self._table.value(name)

    def sd(self, name: str) -> Array:
        return self._table.sd(name)

    @property
    def scores(self) -> dict[str, Score]:
        """Against each hidden measurement and each `NAME_true` column."""
        return {
            key: found
            for key, (name, truth) in self.references.items()
            if (found := score(self.value(name), self.sd(name), truth))
        }

    @cached_property
    def innovations(self) -> dict[str, Innovations]:
        """Of each sensor that has readings enough, failed ones aside."""
        z = self._table.normalised_innovations()
        z[self._table.has_status("failed")] = np.nan
        found = zip(self.layout.sensors, map(innovations, z.T), strict=True)
        return {name: summary for name, summary in found if summary}

    def columns(self) -> dict[str, Any]:
        """`time`, then `NAME` and `NAME_sd` for everything that the plant publishes."""
        columns = {"time": self.time}
        for name in self.plant.published:
            columns |= {name: self.value(name), f"{name}_sd": self.sd(name)}
        return columns

    def to_pandas(self) -> Any:
        """`columns` as a DataFrame, with `time` as its index and the units in `attrs["units"]`."""
        columns = self.columns()
        time = columns.pop("time")
        units = {
            column: self.plant.unit_of(name)
            for name in self.plant.published
            for column in (name, f"{name}_sd")
        }
        return data_frame(time, columns, units)

    def write(self, path: StrPath) -> None:
        write_csv(path, self.columns())


def replay(
    plant: Plant,
    log: LogSource,
    *,
    hide: Collection[str] = (),
    hide_after: float | None = None,
    options: LogOptions | None = None,
    smooth: bool = False,
    progress: Progress = silently,
) -> Replay:
    """Run the plant's estimator over a log. Raises InputError.

    On a journal that this very filter wrote, the result is the live run's, bit for bit.
    Unless the plant states a `process_noise`, each run of the service has the one that it had.
    With `smooth`, each estimate also uses the readings after it. Sensors to `hide` are
    seen for the first `hide_after` seconds.
    """
    hide = listed(hide)
    options = options or LogOptions()
    path = Path(log) if isinstance(log, str | os.PathLike) else None
    from_journal = path is not None and is_journal(path)
    unaltered = not hide and not smooth and options == LogOptions()
    if path and from_journal and unaltered:
        with opened_journal(path) as journal:
            as_run = plant.with_either_noise()
            if "process_noise" in plant.model_fields_set:
                as_run = {plant.fingerprint(): plant}
            runs = journal.fingerprints()
            if runs and runs <= as_run.keys():
                estimators = {run: Estimator(as_run[run], compile="never") for run in runs}
                times, rows = replay_as_run(journal, estimators, progress)
                return Replay(plant, Layout.of(plant), rows, times, str(path))
    experiment = started_known(plant, bind_for_replay(plant, log, hide, options), hide_after)
    if from_journal:
        note = "the journal is replayed from the initial values, not as it ran"
        experiment.log.notes.append(note)
    return replay_experiment(plant, experiment, smooth, progress)


def replay_experiment(
    plant: Plant, experiment: Experiment, smooth: bool = False, progress: Progress = silently
) -> Replay:
    if not smooth:
        return next(replay_parts(plant, experiment.part, [slice(None)], progress))
    exposed, tested = with_hidden_outputs(plant, experiment.hidden)
    samples, is_logged = experiment.undelayed()
    estimates = smoothed(exposed, samples, progress)[is_logged]
    return _as_replay(plant, Layout.of(exposed), tested, experiment, estimates)


def replay_parts(
    plant: Plant,
    experiment: Callable[[slice], Experiment],
    parts: Sequence[slice],
    progress: Progress,
) -> Iterator[Replay]:
    """One run of the filter, as a Replay for each of the `parts` of the log in turn."""
    outline = experiment(slice(0))
    exposed, tested = with_hidden_outputs(plant, outline.hidden)
    estimator = Estimator(exposed, compile="if it pays")
    time = outline.log.seconds()
    if len(parts) > 1:  # or the estimator would take it for several short runs
        estimator.prepare_for(len(time))
    run = RewindingRun(estimator, time, outline.late, lambda rows: experiment(rows).samples)
    for part in map(experiment, parts):
        yield _as_replay(plant, estimator.layout, tested, part, run.advance(part.samples, progress))


def _as_replay(
    plant: Plant, layout: Layout, tested: dict[str, str], experiment: Experiment, estimates: Array
) -> Replay:
    references = {name: (tested[name], values) for name, values in experiment.hidden.items()}
    for name, sensor in plant.measurements.items():
        if sensor.wrap and name in references:  # it is compared on the estimate's own turn
            value = EstimateTable(layout, estimates).value(tested[name])
            turned = value + shortest(experiment.hidden[name] - value, sensor.wrap)
            references[name] = (tested[name], turned)
    references |= {f"{name}_true": (name, values) for name, values in experiment.truth.items()}
    read = experiment.log
    time: Any = read.start + experiment.samples[:, 0]
    if read.dated:
        time = np.round(time * 1e6).astype("datetime64[us]")
    return Replay(plant, layout, estimates, time, read.source, references, list(read.notes))
