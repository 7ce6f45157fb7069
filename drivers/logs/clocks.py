"""Which of a table's columns is its clock. The headings give the candidates; the rows decide."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from operator import ne

import numpy as np

from drivers.logs.calendars import from_parts
from drivers.logs.headings import hints_at_time, names_time
from drivers.logs.log import Array, Column, LogOptions, Table, fold_name
from drivers.logs.series import blocks, first_entry, spans, steps
from drivers.logs.stamp_forms import stamp_parts
from drivers.logs.time_stamps import MICROSECONDS, epoch_unit, parse_time_stamps
from drivers.logs.unit_names import SECONDS, seconds_in
from plant_configs.schema.errors import InputError, quoted

_SAMPLE = 2000  # rows over which two clocks are compared
_NEARLY_AS_GOOD = 0.9  # of the best candidate's share of rows that advance
_DRIFT = 0.05  # by which two clocks of one run may differ, beside their resolution
_EARLIEST_EPOCH = 1e9  # a number beyond it counts from 1970, and its size tells its unit


@dataclass
class _Candidate:
    table: Table
    columns: list[Column]

    @property
    def heading(self) -> str:
        return " + ".join(column.heading for column in self.columns)

    @property
    def has_stamps(self) -> bool:
        return self.columns[0].text is not None

    @cached_property
    def moves(self) -> tuple[int, int]:
        """In how many rows it goes its way, and in how many the other."""
        if not self.has_stamps:
            rises = sum(np.count_nonzero(step > 0) for step in steps(self.columns[0].values))
            falls = sum(np.count_nonzero(step < 0) for step in steps(self.columns[0].values))
            return int(max(rises, falls)), int(min(rises, falls))
        finest, changes = self.columns[-1].text or self.columns[-1].values, 0
        for rows in spans(len(finest)):
            cells = list(finest[rows.start : rows.stop + 1])
            entries = [cell for cell in cells if cell != ""] if "" in cells else cells
            changes += sum(map(ne, entries, entries[1:]))
        return int(changes), 0

    def sample(self, options: LogOptions) -> Array | None:
        """Its first rows in seconds, or in its own unit if it states none."""
        first = self.columns[-1] if self.columns[-1].text else self.columns[0]
        if first.text is None:
            ticks: Array = first.values[:_SAMPLE]
            return ticks * (stated_unit(first) or epoch_unit(np.fmax.reduce(ticks)) or 1)
        try:
            quiet = replace(self.table, notes=[])
            stamps, _ = parse_time_stamps(quiet, first.text[:_SAMPLE], options)
        except InputError:
            return None
        return stamps[:] / MICROSECONDS


def stated_unit(column: Column) -> float | None:
    """In seconds, by the column's unit or by a name such as `millis`."""
    return seconds_in(column.unit or column.name)


def choose_clock(table: Table, options: LogOptions) -> list[Column]:
    """A column of numbers or stamps; or a date and a time of day; perhaps with a fraction after."""
    if stated := options.map.get("time"):
        parts = [stated] if table.match([stated]) else stated.split("+")
        return [table.find(part.strip(), "--map time") for part in parts[:3]]
    named = [c for c in table.columns if c.text is None and names_time(c.name, c.unit)]
    calendar = from_parts(table)
    candidates = [
        *([_Candidate(table, [calendar])] if calendar else []),
        *(_Candidate(table, _with_fraction(table, [column])) for column in named),
        *(_Candidate(table, _with_fraction(table, columns)) for columns in _stamps(table)),
    ]
    parts_of_others = [id(c) for candidate in candidates for c in candidate.columns[1:]]
    candidates = [c for c in candidates if id(c.columns[0]) not in parts_of_others]
    candidates += _hints(table, candidates, options)
    if not candidates:
        return _unnamed_clock(table)
    chosen = candidates[0] if len(candidates) == 1 else _best(candidates, options)
    columns = _checked_against_stamps(chosen, candidates, options)
    others = [c.heading for c in candidates if c.columns[0].heading != columns[0].heading]
    if others and not options.period:
        table.understood["other_clocks"] = ", ".join(others[:10])
    return columns


def _best(candidates: list[_Candidate], options: LogOptions) -> _Candidate:
    """The first that advances about as often as any. One that restarts counts half."""

    def merit(candidate: _Candidate) -> float:
        forward, back = candidate.moves
        return forward / 2 if back and not options.backwards else forward

    highest = max(map(merit, candidates))
    return next(c for c in candidates if merit(c) >= _NEARLY_AS_GOOD * highest)


def _stamps(table: Table) -> list[list[Column]]:
    found: list[list[Column]] = []
    for column in filter(lambda column: column.text is not None, table.columns):
        if found and len(found[-1]) == 1 and _are_date_and_time_of_day(found[-1][0], column):
            found[-1].append(column)
        elif found and len(found[-1]) == 1 and _are_date_and_time_of_day(column, found[-1][0]):
            found[-1].insert(0, column)
        else:
            found.append([column])
    return sorted(found, key=lambda columns: columns[0].heading != "_time")  # InfluxDB's


def _are_date_and_time_of_day(first: Column, second: Column) -> bool:
    dates = filter(None, map(stamp_parts, (first.text or [])[:_SAMPLE]))
    all_at_midnight = all(
        parts["first"] and not any(int(parts[key] or 0) for key in ("hour", "minute", "second"))
        for parts in dates
    )
    clock = stamp_parts(first_entry(second.text or [])[1])
    return all_at_midnight and bool(clock and not clock["first"])


def _with_fraction(table: Table, columns: list[Column]) -> list[Column]:
    """Whole seconds may be followed by a column of `ms` or `sec` that stays below a second."""
    last = columns[-1]
    place = next(j for j, column in enumerate(table.columns) if column is last)
    for fraction in table.columns[place + 1 : place + 2]:
        unit = seconds_in(fraction.name)
        if fraction.text is not None or not unit or unit > 1:
            continue
        whole = last.values[:_SAMPLE]
        is_whole = (whole == np.floor(whole)).all() and stated_unit(last) in (None, 1)
        has_decimals = re.search(r":\d\d[.,:]\d+[.,]|:\d\d[.,]\d", first_entry(last.text or [])[1])
        is_below_one = all((block * unit < 1).all() for block in blocks(fraction.values))
        if is_whole and not has_decimals and is_below_one:
            return [*columns, fraction]
    return columns


def _hints(table: Table, sure: list[_Candidate], options: LogOptions) -> list[_Candidate]:
    """Columns that may be clocks, and run like one: in pace with a sure one, or in a known unit."""
    used = {id(column) for candidate in sure for column in candidate.columns}
    drawn_times = {f"{fold_name(column.name)}time" for column in table.columns} if sure else set()
    hints = [
        _Candidate(table, [column])
        for column in table.columns
        if column.text is None and id(column) not in used
        if hints_at_time(column.name, column.unit) and fold_name(column.name) not in drawn_times
    ]
    hints = [hint for hint in hints if _runs_forward(hint, may_restart=not sure)]
    references = (candidate.sample(options) for candidate in sure if candidate.moves[0])
    reference = next(references, None) if hints else None
    if reference is not None:
        return [hint for hint in hints if _unit_by_pace(hint, reference, options)]
    with_units = [hint for hint in hints if _has_known_unit(hint.columns[0])]
    if with_units and hints[0] is not with_units[0] and not hints[0].moves[1]:
        # A duration that is measured may rise too, so the earlier one must keep pace with it.
        seconds = with_units[0].sample(options)
        if seconds is not None and not _unit_by_pace(hints[0], seconds, options):
            return []
    return with_units


def _has_known_unit(column: Column) -> bool:
    is_plain_time = re.fullmatch(r"(?i)time( ?\d+| - .*)", column.name)  # in seconds, as `time` is
    return bool(stated_unit(column) or is_plain_time or column.values[0] > _EARLIEST_EPOCH)


def _runs_forward(hint: _Candidate, may_restart: bool) -> bool:
    column = hint.columns[0]
    rises = sum(np.count_nonzero(step > 0) for step in steps(column.values))
    forward, back = hint.moves
    is_named_by_unit = seconds_in(column.name) is not None
    keeps_moving = forward > (0 if is_named_by_unit else len(column.values) / 4)
    restarts_seldom = may_restart and back < forward / 4
    return bool(rises == forward and keeps_moving and (not back or restarts_seldom))


def _unit_by_pace(candidate: _Candidate, reference: Array, options: LogOptions) -> str | None:
    """The unit in which it covers the span that the reference does. `s` if it states its own."""
    ticks = candidate.sample(options)
    if ticks is None:
        return None
    known = np.isfinite(ticks) & np.isfinite(reference)
    if not known.any():
        return None
    own_span, span = np.ptp(ticks[known]), np.ptp(reference[known])
    moves = abs(np.diff(reference[known]))
    resolution = moves[moves > 0].min(initial=60 if span else 1)
    units = ["s"] if stated_unit(candidate.columns[0]) else ["s", *SECONDS]
    fitting = (u for u in units if abs(own_span * SECONDS[u] - span) <= resolution + _DRIFT * span)
    return next(fitting, None)


def _checked_against_stamps(
    chosen: _Candidate, candidates: list[_Candidate], options: LogOptions
) -> list[Column]:
    """Numbers must keep pace with any stamps. If they have no unit, that shows it."""
    first, notes = chosen.columns[0], chosen.table.notes
    stamps = [c for c in candidates if c.has_stamps and c.columns[0] is not first]
    if chosen.has_stamps or "time" in options.unit or not stamps or chosen.moves[1]:
        return chosen.columns
    witness = max(stamps, key=lambda candidate: candidate.moves)
    reference = witness.sample(options) if witness.moves[0] > 1 else None
    if reference is None:
        return chosen.columns
    unit = _unit_by_pace(chosen, reference, options)
    is_no_elapsed_time = first.name == "t" or first.values[0] > _EARLIEST_EPOCH
    if unit is None and is_no_elapsed_time:  # but a temperature, or a date in a code of its own
        return witness.columns
    if unit is None:
        notes.append(
            f"{quoted(first.heading)} is taken as the clock, but does not keep pace with "
            f"{quoted(witness.heading)}; --map time= chooses the clock"
        )
    elif unit != "s":
        notes.append(f"{quoted(first.heading)} is in {unit}, as {quoted(witness.heading)} shows")
        return [replace(first, unit=unit)]
    return chosen.columns


def _unnamed_clock(table: Table) -> list[Column]:
    def rises(column: Column) -> bool:
        return len(column.values) > 1 and all((step > 0).all() for step in steps(column.values))

    first, *others = table.columns
    has_readings = any(column.text is None and not column.fault for column in others)
    if table.understood.get("header", True) or not has_readings or not rises(first):
        return []
    may_be_row_number = (
        others and rises(others[0]) and all((step == 1).all() for step in steps(first.values))
    )
    if may_be_row_number:
        return []
    table.notes.append("there is no header; column 1 rises, and is taken as seconds")
    return [first]
