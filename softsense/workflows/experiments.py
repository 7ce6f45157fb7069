"""A log bound to a plant: the samples that the filter may see, and the truth that it may not."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from drivers.logs.binding import check_names, quantity
from drivers.logs.log import Column, Log, LogOptions, Table
from drivers.logs.time_axis import add_time, drawn_times
from estimators.arrays import Array
from estimators.runtime.late_results import LateResult, insert_results
from plant_configs.schema.errors import InputError, unknown
from plant_configs.schema.tables import Plant
from softsense.workflows.files import StrPath
from softsense.workflows.logs import read_log

MAX_LOGS = 100
LogSource = StrPath | Log | Mapping[str, ArrayLike]
"""A file, a log that has been read, or columns by name."""


@dataclass(frozen=True)
class Experiment:
    log: Log
    samples: Array
    """Packed for the plant, one to a row; hidden measurements are missing."""
    hidden: dict[str, Array]
    truth: dict[str, Array]
    """The `NAME_true` columns of a simulated log."""
    late: list[tuple[int, LateResult]]
    """Results drawn before the row that they stand in, with that row. `samples` lacks them."""

    def undelayed(self) -> tuple[Array, NDArray[np.bool]]:
        """The samples with each late result at its own time; and which rows are the log's."""
        return insert_results(self.samples, (result for _, result in self.late))


def bind(plant: Plant, source: LogSource, hide: Collection[str], options: LogOptions) -> Experiment:
    hideable = [*plant.measurements, *plant.published]
    check_names(
        options, [*plant.inputs, *hideable, *(f"{name}_time" for name in plant.measurements)]
    )
    for name in set(hide).difference(hideable):
        raise InputError(f"--hide: {unknown('measurement', name, hideable)}")
    log = as_log(source, options)
    names = [*plant.inputs, *plant.measurements]
    samples = np.full((len(log.lines), 1 + len(names)), np.nan)
    samples[:, 0] = log.seconds()
    late: list[tuple[int, LateResult]] = []
    for j, name in enumerate(names, 1):
        if name in hide:
            continue
        samples[:, j] = values = quantity(log, plant, name, options)
        drawn = drawn_times(log, name, options) if name in plant.measurements else None
        if drawn is not None:
            rows = np.flatnonzero((drawn < samples[:, 0]) & np.isfinite(values))
            late += ((int(row), LateResult(drawn[row], j, values[row])) for row in rows)
            samples[rows, j] = np.nan
    found = {name: log.match([f"{name}_true"]) for name in plant.published}
    truth = {name: log.numbers(column) for name, column in found.items() if column}
    hidden = {name: quantity(log, plant, name, options) for name in hide}
    return Experiment(log, samples, hidden, truth, late)


def bind_all(
    plant: Plant,
    logs: LogSource | Sequence[LogSource],
    hide: Collection[str],
    options: LogOptions | None,
) -> list[Experiment]:
    hide = [hide] if isinstance(hide, str) else hide
    return [bind(plant, log, hide, options or LogOptions()) for log in several(logs)]


def several(logs: LogSource | Sequence[LogSource]) -> Sequence[LogSource]:
    found = logs if isinstance(logs, Sequence) and not isinstance(logs, str) else [logs]
    if not 1 <= len(found) <= MAX_LOGS:
        raise InputError(f"expected 1 to {MAX_LOGS} logs, not {len(found)}")
    return found


def started_known(plant: Plant, experiment: Experiment, seconds: float | None) -> Experiment:
    """With the hidden sensors shown to the filter for so long, as for a known initial level."""
    if seconds is None:
        return experiment
    samples = experiment.samples.copy()
    names = ["time", *plant.inputs, *plant.measurements]
    early, hidden = samples[:, 0] <= samples[0, 0] + seconds, {}
    for name, values in experiment.hidden.items():
        if name in plant.measurements:
            samples[early, names.index(name)] = values[early]
        hidden[name] = np.where(early, np.nan, values)
    return replace(experiment, samples=samples, hidden=hidden)


def as_log(source: LogSource, options: LogOptions) -> Log:
    if isinstance(source, Log):
        return source
    if not isinstance(source, Mapping):
        return read_log(source, options)
    columns = [Column(name, name, values=np.asarray(v, float)) for name, v in source.items()]
    rows = columns[0].values.size if columns else 0
    if not rows or any(column.values.shape != (rows,) for column in columns):
        raise InputError("columns: expected lists of numbers, all of one length")
    return add_time(Table("columns", columns, np.arange(1, rows + 1), {}, []), options)
