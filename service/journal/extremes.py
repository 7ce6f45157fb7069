"""The least and the greatest of each quantity over stretches of time, for charts of any length."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, Self

import numpy as np

from estimators.arrays import Array
from estimators.runtime.records import Layout
from service.journal.format import TICKS_PER_SUMMARY, estimate_rows, numbers_per_estimate
from service.journal.reader import JournalReader, Summary

_MOST_TICKS_READ = 30_000  # beyond this many, the journal's summaries stand in for its ticks
_READ_AT_ONCE = 100_000  # numbers, which bounds the memory that a chart takes

Quantity = Literal["value", "sd", "inputs", "readings"]


@dataclass(frozen=True)
class Extremes:
    """One row for each stretch, from `begin` to `end` in Unix seconds. A tick is the shortest."""

    layout: Layout
    begin: Array
    end: Array
    _low: Array
    _high: Array

    def least(self, quantity: Quantity) -> Array:
        """With a column for each name."""
        return self._low[:, self.layout.estimate[quantity]]

    def greatest(self, quantity: Quantity) -> Array:
        return self._high[:, self.layout.estimate[quantity]]

    @classmethod
    def joined(cls, layout: Layout, pieces: Iterable[Self]) -> Self:
        """In order of time, which is not that of seq where the wall clock has jumped."""
        no_rows = np.empty((0, numbers_per_estimate(layout)))
        parts = [cls(layout, np.empty(0), np.empty(0), no_rows, no_rows), *pieces]
        begin = np.concatenate([part.begin for part in parts])
        end = np.concatenate([part.end for part in parts])
        low = np.concatenate([part._low for part in parts])
        high = np.concatenate([part._high for part in parts])
        order = np.argsort(begin, kind="stable")
        return cls(layout, begin[order], end[order], low[order], high[order])

    def thinned(self, seconds: float) -> "Extremes":
        """One stretch for each so many seconds."""
        bins = self.begin // seconds
        starts = np.flatnonzero(np.diff(bins, prepend=-np.inf))
        return Extremes(
            self.layout,
            self.begin[starts],
            np.maximum.reduceat(self.end, starts),
            np.fmin.reduceat(self._low, starts),
            np.fmax.reduceat(self._high, starts),
        )


def read_extremes(
    journal: JournalReader, layout: Layout, first: int, last: int, since: float
) -> Iterator[Extremes]:
    """Of the ticks `first` to `last` that are not before `since`, in pieces of a bounded size."""
    layouts = journal.layouts_by_run()
    widest = max(numbers_per_estimate(each) for each in (layout, *layouts.values()))
    rows_at_once = max(_READ_AT_ONCE // widest, 1)
    for summaries in _read_summaries(journal, first, last, rows_at_once):
        recent = [summary for summary in summaries if summary.until / 1e9 >= since]
        by_run = [
            _extremes(list(alike), layouts.get(run, layout), layout)
            for run, alike in groupby(recent, key=lambda summary: summary.run)
        ]
        yield Extremes.joined(layout, by_run)


def _read_summaries(
    journal: JournalReader, first: int, last: int, rows_at_once: int
) -> Iterator[list[Summary]]:
    if last - first <= _MOST_TICKS_READ:
        sources = [(journal.ticks_as_summaries, first, last, 1)]
    else:
        head_ends = math.ceil(first / TICKS_PER_SUMMARY) * TICKS_PER_SUMMARY
        summaries_end = last // TICKS_PER_SUMMARY * TICKS_PER_SUMMARY
        sources = [
            (journal.ticks_as_summaries, first, head_ends, 1),
            (journal.summaries, head_ends + 1, summaries_end, TICKS_PER_SUMMARY),
            (journal.ticks_as_summaries, summaries_end + 1, last, 1),
        ]
    for read, begin, end, ticks_per_row in sources:
        ticks_at_once = rows_at_once * ticks_per_row
        for start in range(begin, end + 1, ticks_at_once):
            yield read(start, min(start + ticks_at_once - 1, end))


def _extremes(summaries: list[Summary], stored: Layout, wanted: Layout) -> Extremes:
    _, since, until, lows, highs = zip(*summaries, strict=True)
    low = _matched_by_name(estimate_rows(lows), stored, wanted)
    high = _matched_by_name(estimate_rows(highs), stored, wanted)
    return Extremes(wanted, np.array(since) / 1e9, np.array(until) / 1e9, low, high)


def _matched_by_name(rows: Array, stored: Layout, wanted: Layout) -> Array:
    """Rows that an earlier plant file wrote, with today's columns. New quantities are NaN."""
    if stored == wanted:
        return rows
    matched = np.full((len(rows), numbers_per_estimate(wanted)), np.nan)
    for quantity, old_names, new_names in (
        ("value", stored.names, wanted.names),
        ("sd", stored.names, wanted.names),
        ("inputs", stored.inputs, wanted.inputs),
        ("readings", stored.sensors, wanted.sensors),
    ):
        for name in set(old_names) & set(new_names):
            old_column = stored.estimate[quantity].start + old_names.index(name)
            new_column = wanted.estimate[quantity].start + new_names.index(name)
            matched[:, new_column] = rows[:, old_column]
    return matched
