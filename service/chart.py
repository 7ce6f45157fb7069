"""History thinned for drawing. Each stretch of time keeps its extremes, so no spike is lost."""

import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from typing_extensions import TypedDict

from estimators.records import Array, Layout, width
from estimators.scoring import BAND
from service.journal import BLOCK
from service.journal_reader import JournalReader

_RAW_TICKS = 30_000  # beyond this many, the journal's summaries stand in for its ticks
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
    found = _read(journal, layout, since := until - seconds)
    thinned = len(found.begin) > points or found.low is not found.high
    if thinned:
        # Stretches keep their place from one request to the next, so the lines do not shimmer.
        size = 2.0 ** np.ceil(np.log2(max(until - found.begin[0], 1e-3) / (points / 2)))
        starts = np.flatnonzero(np.diff(found.begin // size, prepend=-np.inf))
        low = np.fmin.reduceat(found.low, starts)
        high = np.fmax.reduceat(found.high, starts)
        begin, end = found.begin[starts], np.maximum.reduceat(found.end, starts)
        times = np.column_stack([0.75 * begin + 0.25 * end, 0.25 * begin + 0.75 * end]).ravel()
        rows = np.stack([low, high], axis=1).reshape(len(times), -1)
        low, high = low.repeat(2, axis=0), high.repeat(2, axis=0)
        gaps = 2 + 2 * np.flatnonzero(begin[1:] - end[:-1] > 5 * interval + 1)
    else:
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


def _read(journal: JournalReader, layout: Layout, since: float) -> _Extremes:
    """In order of time. `low` is `high` itself if each stretch is a single tick."""
    first = journal.first_since(int(since * 1e9))
    last = journal.extent()[1]
    ticks = "SELECT run, stamp, stamp, estimate, NULL FROM ticks WHERE seq BETWEEN ? AND ?"
    if summed := last - first > _RAW_TICKS:
        head, tail = -(-first // BLOCK) * BLOCK, last // BLOCK * BLOCK
        summaries = "SELECT run, since, until, low, high FROM summaries WHERE seq > ? AND seq <= ?"
        rows = journal.query(ticks, first, head) + journal.query(summaries, head, tail)
        rows += journal.query(ticks, tail + 1, last)
    else:
        rows = journal.query(ticks, first, last)
    layouts = journal.layouts_by_run()
    lows, highs = [np.empty((0, width(layout.estimate)))], []
    for run, group in groupby(rows, lambda row: row[0]):
        alike, theirs = list(group), layouts.get(run, layout)
        lows.append(_translated([row[3] for row in alike], theirs, layout))
        if summed:
            highs.append(_translated([row[4] or row[3] for row in alike], theirs, layout))
    begin, end = np.array([row[1:3] for row in rows]).reshape(-1, 2).T / 1e9
    order = np.argsort(begin, kind="stable")  # the wall clock may have jumped
    order = order[end[order] >= since]
    low = np.concatenate(lows)[order]
    high = np.concatenate(highs)[order] if summed and len(order) else low
    return _Extremes(begin[order], end[order], low, high)


def _translated(blobs: list[bytes], theirs: Layout, ours: Layout) -> Array:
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
