"""History thinned for drawing. Each stretch of time keeps its extremes, so no spike is lost."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from typing_extensions import TypedDict

from estimators.arrays import Array
from estimators.calibration.scores import BAND
from estimators.runtime.records import Layout, width
from service.journal.reader import JournalReader
from service.journal.writer import BLOCK

_RAW_TICKS = 30_000  # beyond this many, the journal's summaries stand in for its ticks
MAX_NUMBERS = 500_000  # in a reply, about 10 MB; a wide rig gets fewer points
_READ_AT_ONCE = 100_000  # numbers
Series = list[float | None]


class BandReply(TypedDict):
    """`low` and `high` bound the 95 % band."""

    value: Series
    low: Series
    high: Series


class ChartReply(TypedDict):
    """Series over `time`, in Unix seconds. If `thinned`, points pair up as minimum and maximum.

    A point that is null throughout marks a gap. `truth` is filled only in the demo.
    """

    since: float
    until: float
    thinned: bool
    time: list[float]
    values: dict[str, BandReply]
    inputs: dict[str, Series]
    readings: dict[str, Series]
    truth: dict[str, Series]


class Truth:
    """A simulator's true values, for the page alone: the loop process never sees them."""

    _ROWS = 40_000

    def __init__(self, names: Iterable[str]) -> None:
        self._names = list(names)
        self._rows, self._count = np.empty((self._ROWS, 1 + len(self._names))), 0
        self._lock = threading.Lock()

    def add(self, _: float, values: Mapping[str, float]) -> None:
        with self._lock:
            if self._count == self._ROWS:  # the past grows coarser
                self._count //= 2
                self._rows[: self._count] = self._rows[::2]
            self._rows[self._count] = [time.time(), *(values[name] for name in self._names)]
            self._count += 1

    def at(self, times: Array) -> dict[str, Array]:
        with self._lock:
            known, *columns = self._rows[: self._count].T
            pairs = zip(self._names, columns, strict=True) if len(known) else ()
            return {name: np.interp(times, known, column, left=np.nan) for name, column in pairs}


@dataclass(frozen=True)
class _Extremes:
    """Stretches of time, with the least and the greatest of each number in a packed estimate."""

    begin: Array
    end: Array
    low: Array
    high: Array


def chart(
    journal: JournalReader,
    layout: Layout,
    interval: float,
    seconds: float,
    points: int,
    truth: Truth | None = None,
) -> ChartReply:
    """The last `seconds`, for the quantities of `layout`, whose ticks are `interval` apart."""
    until = time.time()
    since = until - seconds
    series_count = 3 * len(layout.values) + len(layout.inputs) + len(layout.sensors)
    points = min(points, MAX_NUMBERS // series_count)
    first, last = journal.first_since(int(since * 1e9)), journal.extent()[1]
    thinned = last - first >= points
    pieces = _read(journal, layout, first, last, since)
    if thinned:
        earliest = next((tick.stamp / 1e9 for tick in journal.ticks(first - 1, 1)), since)
        # Stretches keep their place from one request to the next, so the lines do not shimmer.
        size = 2.0 ** np.ceil(np.log2(max(until - earliest, 1e-3) / (points / 2)))
        found = _thinned(_joined(layout, (_thinned(piece, size) for piece in pieces)), size)
        begin, end, low, high = found.begin, found.end, found.low, found.high
        times = np.column_stack([0.75 * begin + 0.25 * end, 0.25 * begin + 0.75 * end]).ravel()
        rows = np.stack([low, high], axis=1).reshape(len(times), low.shape[1])
        low, high = low.repeat(2, axis=0), high.repeat(2, axis=0)
        gaps = 2 + 2 * np.flatnonzero(begin[1:] - end[:-1] > 5 * interval + 1)
    else:
        found = _joined(layout, pieces)
        times, rows, low, high = found.begin, found.low, found.low, found.high
        gaps = 1 + np.flatnonzero(np.diff(times) > 5 * interval + 1)

    def series(names: Iterable[str], columns: Iterable[Array]) -> dict[str, Series]:
        broken: Iterable[Any] = (np.insert(column, gaps, np.nan).tolist() for column in columns)
        return dict(zip(names, broken, strict=True))

    parts = layout.estimate
    spread = BAND * high[:, parts["sd"]]
    value, below, above = (
        series(layout.names, block.T)
        for block in (
            rows[:, parts["value"]],
            low[:, parts["value"]] - spread,
            high[:, parts["value"]] + spread,
        )
    )
    true = truth.at(times) if truth else {}
    return {
        "since": since,
        "until": until,
        "thinned": thinned,
        "time": np.insert(times, gaps, times[gaps - 1] + interval).tolist(),
        "values": {n: {"value": value[n], "low": below[n], "high": above[n]} for n in value},
        "inputs": series(layout.inputs, rows[:, parts["inputs"]].T),
        "readings": series(layout.sensors, rows[:, parts["readings"]].T),
        "truth": series(true, true.values()),
    }


def _read(
    journal: JournalReader, layout: Layout, first: int, last: int, since: float
) -> Iterator[_Extremes]:
    """The ticks from `first` to `last`, in pieces of a bounded size, each in order of time."""
    ticks = "SELECT run, stamp, stamp, estimate, estimate FROM ticks"
    summaries = "SELECT run, since, until, low, high FROM summaries"
    sources = [(ticks, first, last, 1)]
    if last - first > _RAW_TICKS:
        head, tail = -(-first // BLOCK) * BLOCK, last // BLOCK * BLOCK
        sources = [(ticks, first, head, 1), (summaries, head + 1, tail, BLOCK)]
        sources.append((ticks, tail + 1, last, 1))
    layouts = journal.layouts_by_run()
    widest = max(width(each.estimate) for each in (layout, *layouts.values()))
    for select, begin, end, ticks_per_row in sources:
        step = max(_READ_AT_ONCE // widest, 1) * ticks_per_row
        for start in range(begin, end + 1, step):
            stop = min(start + step - 1, end)
            sql = f"{select} WHERE seq BETWEEN ? AND ?"
            rows = [row for row in journal.query(sql, start, stop) if row[2] / 1e9 >= since]
            runs = groupby(rows, lambda row: row[0])
            parts = (
                _unpacked(list(alike), layouts.get(run, layout), layout) for run, alike in runs
            )
            yield _joined(layout, parts)


def _unpacked(rows: list[Any], theirs: Layout, ours: Layout) -> _Extremes:
    _, begin, end, lows, highs = zip(*rows, strict=True)
    low, high = _translated(lows, theirs, ours), _translated(highs, theirs, ours)
    return _Extremes(np.array(begin) / 1e9, np.array(end) / 1e9, low, high)


def _joined(layout: Layout, pieces: Iterable[_Extremes]) -> _Extremes:
    """In order of time, which is not that of seq where the wall clock has jumped."""
    no_rows = np.empty((0, width(layout.estimate)))
    parts = [(np.empty(0), np.empty(0), no_rows, no_rows)]
    parts += [(piece.begin, piece.end, piece.low, piece.high) for piece in pieces]
    begin, end, low, high = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(begin, kind="stable")
    return _Extremes(begin[order], end[order], low[order], high[order])


def _thinned(found: _Extremes, size: float) -> _Extremes:
    """One stretch for each `size` seconds."""
    starts = np.flatnonzero(np.diff(found.begin // size, prepend=-np.inf))
    return _Extremes(
        found.begin[starts],
        np.maximum.reduceat(found.end, starts),
        np.fmin.reduceat(found.low, starts),
        np.fmax.reduceat(found.high, starts),
    )


def _translated(blobs: Sequence[bytes], theirs: Layout, ours: Layout) -> Array:
    """Rows that an earlier plant file wrote, matched to today's quantities by name."""
    rows = np.frombuffer(b"".join(blobs)).reshape(len(blobs), -1)
    if theirs == ours:
        return rows
    moved = np.full((len(rows), width(ours.estimate)), np.nan)
    owners = {"value": "names", "sd": "names", "inputs": "inputs", "readings": "sensors"}
    for part, owner in owners.items():
        before, now = getattr(theirs, owner), getattr(ours, owner)
        for name in set(before) & set(now):
            source = theirs.estimate[part].start + before.index(name)
            moved[:, ours.estimate[part].start + now.index(name)] = rows[:, source]
    return moved
