"""What a journal holds: ticks, events and lab results, each with a stamp of wall time."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

from estimators.runtime.records import Estimate, Layout

NS_PER_MICROSECOND = 1000


def wall_stamp() -> int:
    """Nanoseconds since 1970, in whole microseconds so that REST and InfluxDB show the same."""
    return time.time_ns() // NS_PER_MICROSECOND * NS_PER_MICROSECOND


@dataclass(frozen=True, slots=True)
class Tick:
    """An estimate as it was published."""

    seq: int
    stamp: int
    duration: float
    """Seconds spent polling and stepping."""
    skipped: int
    """Ticks lost just before this one."""
    estimate: Estimate

    @property
    def unix_time(self) -> float:
        return self.stamp / 1e9

    def packed(self) -> "PackedTick":
        return PackedTick(self.seq, self.stamp, self.duration, self.skipped, self.estimate.data)


class PackedTick(NamedTuple):
    """A tick without the names of its numbers, which is cheap to send to another process."""

    seq: int
    stamp: int
    duration: float
    skipped: int
    estimate: bytes

    def unpacked(self, layout: Layout) -> Tick:
        estimate = Estimate(layout, self.estimate)
        return Tick(self.seq, self.stamp, self.duration, self.skipped, estimate)


@dataclass(frozen=True, slots=True)
class Event:
    id: int
    seq: int
    """That of the first tick after it."""
    stamp: int
    kind: str
    detail: dict[str, Any]


@dataclass(frozen=True, slots=True)
class LabResult:
    name: str
    value: float
    stamp: int
    """When the sample was drawn."""
    time: float
    """The same in plant time."""
    after: int
    """The seq of the last tick before that."""
