"""A log bound to a plant: the samples that the filter may see, and the truth that it may not."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from drivers.logs.binding import check_names, converted, no_values, quantity
from drivers.logs.data_frames import DataFrame
from drivers.logs.log import Column, Log, LogOptions, Table
from drivers.logs.reader import understood
from drivers.logs.series import Series, collected, spans
from drivers.logs.time_axis import drawn_times
from estimators.arrays import Array
from estimators.runtime.late_results import LateResult, delays_by_column, insert_results, told_of
from estimators.sampling import simultaneous
from plant_configs.schema.errors import InputError, unknown
from plant_configs.schema.name_lists import listed
from plant_configs.schema.tables import Plant
from softsense.workflows.files import StrPath
from softsense.workflows.logs import read_log

MAX_LOGS = 100
LogSource = StrPath | Log | Mapping[str, ArrayLike] | DataFrame
"""A file, a log that has been read, columns by name, or a pandas DataFrame."""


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
    plant: Plant

    def part(self, rows: slice) -> "Experiment":
        """Of those rows; but its `log` and `late` remain those of the whole."""
        hidden, truth = _cut(self.hidden, rows), _cut(self.truth, rows)
        return replace(self, samples=self.samples[rows], hidden=hidden, truth=truth)

    def undelayed(self) -> tuple[Array, NDArray[np.bool]]:
        """The samples with each late result at its own time; and which rows are the log's."""
        samples, is_logged = insert_results(self.samples, (result for _, result in self.late))
        delays, times = delays_by_column(self.plant), samples[:, 0]
        if not delays:
            return samples, is_logged
        results = told_of(samples, delays, times, self.plant.period)
        samples[:, list(delays)] = np.nan
        samples, is_kept = insert_results(samples, (r for r in results if r.time >= times[0]))
        is_kept[is_kept] = is_logged
        return samples, is_kept


@dataclass(frozen=True)
class BoundLog:
    """An Experiment whose columns may still be in a scratch file."""

    log: Log
    sample_columns: list[Series]
    hidden: dict[str, Series]
    truth: dict[str, Series]
    late: list[tuple[int, LateResult]]
    plant: Plant

    def experiment(self, rows: slice) -> Experiment:
        """Reads those rows, as `Experiment.part` gives them."""
        samples = np.stack([column[rows] for column in self.sample_columns], axis=1, dtype=float)
        hidden, truth = _cut(self.hidden, rows), _cut(self.truth, rows)
        return Experiment(self.log, samples, hidden, truth, self.late, self.plant)


def _cut(columns: Mapping[str, Series], rows: slice) -> dict[str, Array]:
    return {name: values[rows] for name, values in columns.items()}


def bind(plant: Plant, source: LogSource, hide: Collection[str], options: LogOptions) -> Experiment:
    check_request(plant, hide, options)
    return bind_columns(plant, as_log(source, options), hide, options).experiment(slice(None))


def bind_for_replay(
    plant: Plant, source: LogSource, hide: Collection[str], options: LogOptions
) -> Experiment:
    """The filter gets a program's own numbers as they are, and judges their fault codes as it would
    live. What it is scored against has none.
    """
    experiment = bind(plant, source, hide, options)
    if not isinstance(source, Mapping):
        return experiment
    as_given = bind(plant, source, hide, replace(options, keep_fault_codes=True))
    return replace(as_given, hidden=experiment.hidden, truth=experiment.truth)


def check_request(plant: Plant, hide: Collection[str], options: LogOptions) -> None:
    """Before the log is read, which may take long."""
    hideable = [*plant.measurements, *plant.published]
    check_names(
        options, [*plant.inputs, *hideable, *(f"{name}_time" for name in plant.measurements)]
    )
    for name in set(hide).difference(hideable):
        raise InputError(f"--hide: {unknown('measurement', name, hideable)}")


def bind_columns(plant: Plant, log: Log, hide: Collection[str], options: LogOptions) -> BoundLog:
    time = log.seconds()
    columns = [time]
    late: list[tuple[int, LateResult]] = []
    for j, name in enumerate([*plant.inputs, *plant.measurements], 1):
        if name in hide:
            columns.append(no_values(log))
            continue
        values = quantity(log, plant, name, options)
        drawn = drawn_times(log, name, options) if name in plant.measurements else None
        if drawn is not None:
            values, results = _split_off_late(time, drawn, values, j)
            late += results
        columns.append(values)
    found = {name: log.match([f"{name}_true"]) for name in plant.published}
    truth = {name: converted(log, c, plant.unit_of(name), name) for name, c in found.items() if c}
    only_true = truth.keys() - plant.measurements.keys() - options.map.keys()
    hidden = {
        name: truth[name] if name in only_true else quantity(log, plant, name, options)
        for name in hide
    }
    for name in hidden.keys() & plant.sensor_delays.keys():
        hidden[name] = _moved(time[:], hidden[name][:], -plant.sensor_delays[name], plant.period)
    return BoundLog(log, columns, hidden, truth, late, plant)


def _moved(time: Array, values: Array, seconds: float, period: float) -> Array:
    """Each value in the row that is so much later, if there is one within half a period."""
    known = np.flatnonzero(~np.isnan(values))
    wanted = time[known] + seconds
    rows = np.searchsorted((time[1:] + time[:-1]) / 2, wanted)
    is_near = abs(time[rows] - wanted) <= period / 2 + simultaneous(wanted, period)
    moved = np.full(len(time), np.nan)
    moved[rows[is_near]] = values[known[is_near]]
    return moved


def _split_off_late(
    time: Series, drawn: Series, values: Series, column: int
) -> tuple[Series, list[tuple[int, LateResult]]]:
    """The values that were drawn at the time of their row; and the others, with their rows."""
    late: list[tuple[int, LateResult]] = []

    def on_time(rows: slice) -> Array:
        when, readings = drawn[rows], values[rows]
        is_late = (when < time[rows]) & np.isfinite(readings)
        for k in np.flatnonzero(is_late).tolist():
            late.append((rows.start + k, LateResult(when[k], column, readings[k])))
        return np.where(is_late, np.nan, readings)

    return collected(map(on_time, spans(len(time))), time), late


def bind_all(
    plant: Plant,
    logs: LogSource | Sequence[LogSource],
    hide: Collection[str],
    options: LogOptions | None,
) -> list[Experiment]:
    return [bind(plant, log, listed(hide), options or LogOptions()) for log in several(logs)]


def as_references(
    plant: Plant, names: Collection[str], options: LogOptions | None
) -> tuple[list[str], LogOptions]:
    """What to hide, and how to read it. `NAME_true` is that column, as a reference for NAME."""
    options, known = options or LogOptions(), [*plant.measurements, *plant.published]
    references, columns = [], {}
    for name in listed(names):
        stem = name if name in known else name.removesuffix("_true")
        if stem not in known:
            raise InputError(f"--reference: {unknown('sensor or quantity', name, known)}")
        if stem != name:
            columns[stem] = name
        references.append(stem)
    return list(dict.fromkeys(references)), replace(options, map=columns | dict(options.map))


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
    early, hidden = samples[:, 0] <= experiment.log.seconds()[0] + seconds, {}
    for name, values in experiment.hidden.items():
        if name in plant.measurements:
            shown, delay = np.where(early, values, np.nan), plant.sensor_delays.get(name)
            if delay:  # the filter takes it to tell of so long before
                shown = _moved(samples[:, 0], shown, delay, plant.period)
            samples[:, names.index(name)] = shown
        hidden[name] = np.where(early, np.nan, values)
    return replace(experiment, samples=samples, hidden=hidden)


def as_log(source: LogSource, options: LogOptions) -> Log:
    if isinstance(source, Log):
        return source
    if not isinstance(source, Mapping):
        return read_log(source, options)
    arrays = [np.asarray(values, float) for values in source.values()]
    rows = arrays[0].size if arrays else 0
    if not rows or any(values.shape != (rows,) for values in arrays):
        raise InputError("columns: expected lists of numbers, all of one length")
    columns = [Column(name, name, values=v) for name, v in zip(source, arrays, strict=True)]
    return understood(Table("columns", columns, np.arange(1, rows + 1), {}, []), options)
