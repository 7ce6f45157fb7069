"""What goes into a step and what comes out: Sample, FilterState, Estimate.

States and estimates are rows of packed float64. The compiled step writes them, the journal
stores them as they are, and names are put on the numbers only when somebody asks.
"""

import math
import struct
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Literal, Self, get_args

import numpy as np

from estimators.arrays import Array
from estimators.model.triangles import unfold
from plant_configs.schema.errors import InputError, unknown
from plant_configs.schema.tables import Output, Parameter, Plant

Status = Literal["fused", "missing", "rejected", "failed"]
Quality = Literal["good", "degraded", "coasting"]
Notice = Literal["reopened", "reset", "fallback", "gap", "inaccurate"]
STATUSES: tuple[Status, ...] = get_args(Status)
QUALITIES: tuple[Quality, ...] = get_args(Quality)
NOTICES: tuple[Notice | None, ...] = (None, *get_args(Notice))

SENSOR_MEMORY = ("last", "repeats", "jitter", "streak", "bias", "power", "misfit", "idle")
"""The stored names of the fields of `SensorMemory`, in their order."""


@dataclass(frozen=True, slots=True)
class Sample:
    """The measurements taken at `time` (seconds), and the inputs applied from then on.

    A measurement left out, None or NaN is missing; such an input keeps its value.
    `failed` names sensors known to be broken and inputs that could not be read.
    """

    time: float
    inputs: Mapping[str, float | None] = field(default_factory=dict)
    measurements: Mapping[str, float | None] = field(default_factory=dict)
    failed: Collection[str] = ()


@dataclass(frozen=True, slots=True)
class Value:
    """Both numbers are None while an output's expression is undefined."""

    value: float | None
    sd: float | None
    unit: str


@dataclass(frozen=True, slots=True)
class SensorReport:
    value: float | None
    status: Status
    innovation: float | None
    innovation_sd: float | None


@dataclass(frozen=True, slots=True)
class Alarm:
    kind: Literal["limit", "misfit", "range"] | Notice
    name: str
    message: str


@dataclass(frozen=True)
class Published:
    """A state, estimated parameter or output, with its alarm limits."""

    name: str
    role: Literal["state", "parameter", "output"]
    unit: str = ""
    below: float | None = None
    above: float | None = None
    valid: tuple[tuple[str, float, float], ...] = ()
    """For an output: the range of each quantity that its formula holds for."""


def _slices(**sizes: int) -> dict[str, slice]:
    ends = accumulate(sizes.values())
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


@dataclass(frozen=True)
class Layout:
    """Which number stands where in one plant's packed rows. Part of the journal's format."""

    values: tuple[Published, ...]
    inputs: tuple[str, ...]
    sensors: tuple[str, ...]

    @classmethod
    def of(cls, plant: Plant) -> Self:
        def describe(name: str) -> Published:
            entry = plant.published[name]
            role: Literal["state", "parameter", "output"] = "output"
            ranges = entry.valid if isinstance(entry, Output) else {}
            if not isinstance(entry, Output):
                role = "parameter" if isinstance(entry, Parameter) else "state"
            valid = tuple((used, low, high) for used, (low, high) in ranges.items())
            return Published(name, role, entry.unit, entry.alarm.below, entry.alarm.above, valid)

        values = tuple(map(describe, plant.published))
        return cls(values, tuple(plant.inputs), tuple(plant.measurements))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(value.name for value in self.values)

    @cached_property
    def order(self) -> int:
        """The length of the filter's mean."""
        return sum(value.role != "output" for value in self.values)

    @cached_property
    def sample(self) -> dict[str, slice]:
        """NaN is missing, infinity is failed."""
        return _slices(time=1, inputs=len(self.inputs), readings=len(self.sensors))

    @cached_property
    def state(self) -> dict[str, slice]:
        """`covariance` is the lower triangle, row by row. An MHE's window follows all this.

        `lead` is the `phase` of a discrete-time model.
        """
        n = self.order
        return _slices(
            time=1,
            started=1,
            resets=1,
            lead=1,
            inputs=len(self.inputs),
            mean=n,
            covariance=n * (n + 1) // 2,
            **dict.fromkeys(SENSOR_MEMORY, len(self.sensors)),
        )

    @cached_property
    def estimate(self) -> dict[str, slice]:
        """NaN is null. `quality`, `notice` and `status` index the tuples above."""
        return _slices(
            **dict.fromkeys(("time", "quality", "notice", "resets", "log_likelihood"), 1),
            **dict.fromkeys(("value", "sd"), len(self.values)),
            **dict.fromkeys(("inputs", "held"), len(self.inputs)),
            **dict.fromkeys(
                ("readings", "status", "innovation", "innovation_sd", "misfit"), len(self.sensors)
            ),
        )

    def pack(self, sample: Sample) -> bytes:
        """The sample as a row. Raises InputError for a name that the plant does not have."""
        row = [sample.time]
        for kind, given, names in (
            ("input", sample.inputs, self.inputs),
            ("measurement", sample.measurements, self.sensors),
        ):
            if strays := given.keys() - names:
                raise InputError(f"sample: {unknown(kind, min(strays), names)}")
            for name in names:
                value = math.inf if name in sample.failed else given.get(name)
                row.append(math.nan if value is None else value)
        if strays := set(sample.failed) - {*self.inputs, *self.sensors}:
            raise InputError(f"sample: {unknown('name', min(strays), self.inputs + self.sensors)}")
        try:
            return struct.pack(f"{len(row)}d", *row)
        except struct.error:
            raise InputError(f"sample: expected numbers, found {row}") from None


def width(parts: Mapping[str, slice]) -> int:
    return int(max(part.stop for part in parts.values()))


def _or_null(number: float) -> float | None:
    return number if math.isfinite(number) else None


@dataclass(slots=True, init=False, repr=False, unsafe_hash=True)
class _Packed:
    """Read-only by way of properties, as making two frozen objects would be a tenth of a step."""

    _layout: Layout
    _data: bytes

    def __init__(self, layout: Layout, data: bytes) -> None:
        self._layout = layout
        self._data = data

    @property
    def layout(self) -> Layout:
        return self._layout

    @property
    def data(self) -> bytes:
        return self._data


class FilterState(_Packed):
    """All that an estimator remembers between samples. Keep `data` to restore it later."""

    __slots__ = ()

    def part(self, name: str) -> Array:
        return np.frombuffer(self.data)[self.layout.state[name]]

    @property
    def time(self) -> float | None:
        """That of the last sample; None before the first."""
        return float(self.part("time")[0]) if self.part("started")[0] else None

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.names[: self.layout.order]

    @property
    def mean(self) -> Array:
        return self.part("mean")

    @property
    def covariance(self) -> Array:
        return unfold(self.part("covariance"), self.layout.order)

    def __repr__(self) -> str:
        mean = dict(zip(self.names, self.mean.tolist(), strict=True))
        return f"FilterState(time={self.time}, mean={mean})"


class Estimate(_Packed):
    """What one step concludes."""

    __slots__ = ()

    def part(self, name: str) -> list[float]:
        return memoryview(self.data).cast("d")[self.layout.estimate[name]].tolist()  # type: ignore[return-value]

    @property
    def time(self) -> float:
        return self.part("time")[0]

    @property
    def quality(self) -> Quality:
        return QUALITIES[int(self.part("quality")[0])]

    @property
    def notice(self) -> Notice | None:
        """Anything rare that happened in this step."""
        return NOTICES[int(self.part("notice")[0])]

    @property
    def resets(self) -> int:
        """How often the filter has had to start again after a numerical failure."""
        return int(self.part("resets")[0])

    @property
    def log_likelihood(self) -> float:
        """Of the readings fused in this step, given all earlier ones."""
        return self.part("log_likelihood")[0]

    @property
    def values(self) -> dict[str, Value]:
        rows = zip(self.layout.values, self.part("value"), self.part("sd"), strict=True)
        return {
            entry.name: Value(value, sd, entry.unit)
            if math.isfinite(value + sd)
            else Value(None, None, entry.unit)
            for entry, value, sd in rows
        }

    @property
    def inputs(self) -> dict[str, float]:
        return dict(zip(self.layout.inputs, self.part("inputs"), strict=True))

    @property
    def held(self) -> list[str]:
        """The inputs that could not be read or believed, and stand at their last value."""
        flags = zip(self.layout.inputs, self.part("held"), strict=True)
        return [name for name, held in flags if held]

    @property
    def sensors(self) -> dict[str, SensorReport]:
        parts = map(self.part, ("readings", "status", "innovation", "innovation_sd"))
        return {
            name: SensorReport(_or_null(value), STATUSES[int(status)], _or_null(e), _or_null(sd))
            for name, value, status, e, sd in zip(self.layout.sensors, *parts, strict=True)
        }

    @property
    def alarms(self) -> list[Alarm]:
        alarms = []
        for entry, value in zip(self.layout.values, self.part("value"), strict=True):
            name = entry.name
            if entry.below is not None and value < entry.below:
                alarms.append(Alarm("limit", name, f"{name} is below {entry.below:g}"))
            if entry.above is not None and value > entry.above:
                alarms.append(Alarm("limit", name, f"{name} is above {entry.above:g}"))
            for used, low, high in entry.valid:
                if not low <= self._number(used) <= high:
                    message = f"{name} holds only for {used} from {low:g} to {high:g}"
                    alarms.append(Alarm("range", name, message))
        for name, misfit in zip(self.layout.sensors, self.part("misfit"), strict=True):
            if misfit:
                alarms.append(Alarm("misfit", name, f"the model no longer fits {name}"))
        if notice := self.notice:
            alarms.append(Alarm(notice, "", _NOTICE_TEXT[notice]))
        return alarms

    def _number(self, name: str) -> float:
        names = self.layout.names
        return self.part("value")[names.index(name)] if name in names else self.inputs[name]

    def __repr__(self) -> str:
        return f"Estimate(time={self.time}, quality={self.quality!r}, values={self.values})"


_NOTICE_TEXT = {
    "reopened": "readings kept failing the gate, so the filter widened its covariance",
    "reset": "the numbers broke down, so the filter started again from its initial values",
    "fallback": "the moving-horizon solve failed or ran late, so this is the EKF's answer",
    "gap": "the time since the last sample was too long to step through, so a part was skipped",
    "inaccurate": "no integrator reached its tolerance, so the prediction may be off",
}
