"""History thinned for drawing. Each stretch of time keeps its extremes, so no spike is lost."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypedDict

from estimators.arrays import Array
from estimators.calibration.scores import BAND
from estimators.runtime.records import Layout
from service.demo_truth import Truth
from service.journal.extremes import Extremes, Quantity, read_extremes
from service.journal.reader import JournalReader

MAX_NUMBERS = 500_000  # in a reply, about 10 MB; a wide rig gets fewer points
_SERIES_PER_VALUE = 3  # the estimate and both edges of its band
_SHORTEST_SPAN = 1e-3  # seconds; a span of none would have no logarithm
# A pause is drawn as a gap if it is longer than these two together, which jitter never is.
_GAP_INTERVALS, _GAP_SECONDS = 5, 1.0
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


@dataclass(frozen=True)
class _Points:
    """What is drawn of some stretches of time: one point for a tick, two for a longer stretch."""

    stretches: Extremes
    thinned: bool

    @property
    def per_stretch(self) -> int:
        return 2 if self.thinned else 1

    def times(self) -> Array:
        """Two points stand at a quarter and at three quarters of their stretch."""
        begin, end = self.stretches.begin, self.stretches.end
        if not self.thinned:
            return begin
        return _interleaved(0.75 * begin + 0.25 * end, 0.25 * begin + 0.75 * end)

    def line(self, quantity: Quantity) -> Array:
        least, greatest = self.stretches.least(quantity), self.stretches.greatest(quantity)
        return _interleaved(least, greatest) if self.thinned else least

    def band(self) -> tuple[Array, Array]:
        """Its lower and upper edge, which enclose the band of every tick in a stretch."""
        half_width = BAND * self.stretches.greatest("sd")
        lower = self.stretches.least("value") - half_width
        upper = self.stretches.greatest("value") + half_width
        return lower.repeat(self.per_stretch, axis=0), upper.repeat(self.per_stretch, axis=0)

    def gaps(self, interval: float) -> NDArray[np.intp]:
        """The points that have a gap before them."""
        pauses = self.stretches.begin[1:] - self.stretches.end[:-1]
        after_gap = 1 + np.flatnonzero(pauses > _GAP_INTERVALS * interval + _GAP_SECONDS)
        return self.per_stretch * after_gap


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
    series_count = _SERIES_PER_VALUE * len(layout.values) + len(layout.inputs) + len(layout.sensors)
    drawn = _read_points(journal, layout, since, until, min(points, MAX_NUMBERS // series_count))
    times, gaps = drawn.times(), drawn.gaps(interval)

    def series(names: Iterable[str], columns: Iterable[Array]) -> dict[str, Series]:
        with_gaps: list[Any] = [np.insert(column, gaps, np.nan).tolist() for column in columns]
        return dict(zip(names, with_gaps, strict=True))

    lower_edge, upper_edge = drawn.band()
    value = series(layout.names, drawn.line("value").T)
    low = series(layout.names, lower_edge.T)
    high = series(layout.names, upper_edge.T)
    true_values = truth.at(times) if truth else {}
    return {
        "since": since,
        "until": until,
        "thinned": drawn.thinned,
        "time": np.insert(times, gaps, times[gaps - 1] + interval).tolist(),
        "values": {
            name: {"value": value[name], "low": low[name], "high": high[name]} for name in value
        },
        "inputs": series(layout.inputs, drawn.line("inputs").T),
        "readings": series(layout.sensors, drawn.line("readings").T),
        "truth": series(true_values, true_values.values()),
    }


def _read_points(
    journal: JournalReader, layout: Layout, since: float, until: float, most: int
) -> _Points:
    first = journal.first_since(int(since * 1e9))
    _, last = journal.extent()
    pieces = read_extremes(journal, layout, first, last, since)
    if last - first < most:
        return _Points(Extremes.joined(layout, pieces), thinned=False)
    earliest = next((tick.unix_time for tick in journal.ticks(first - 1, 1)), since)
    span, stretch_count = max(until - earliest, _SHORTEST_SPAN), most / 2
    # With a power of 2, stretches keep their place between requests and the lines do not shimmer.
    seconds = 2.0 ** np.ceil(np.log2(span / stretch_count))
    joined = Extremes.joined(layout, (piece.thinned(seconds) for piece in pieces))
    return _Points(joined.thinned(seconds), thinned=True)  # a stretch may lie in two pieces


def _interleaved(first: Array, second: Array) -> Array:
    """Their rows in turn."""
    return np.stack([first, second], axis=1).reshape(2 * len(first), *first.shape[1:])
