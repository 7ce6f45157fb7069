"""What goes into a step and what comes out: Sample, FilterState, Estimate.

States and estimates are rows of packed float64. The compiled step writes them, the journal
stores them as they are, and names are put on the numbers only when somebody asks.
"""

import math
import struct
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import accumulate
from math import isfinite
from struct import unpack_from
from typing import Any, Literal, Self, get_args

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
_NOTHING: Mapping[str, float | None] = {}


@dataclass(frozen=True, slots=True, init=False)
class Sample:
    """The measurements taken at `time` (seconds), and the inputs applied from then on.

    A measurement left out, None or NaN is missing; such an input keeps its value.
    `failed` names sensors known to be broken and inputs that could not be read.
    """

    time: float
    inputs: Mapping[str, float | None] = field(default_factory=dict)
    measurements: Mapping[str, float | None] = field(default_factory=dict)
    failed: Collection[str] = ()

    def __init__(
        self,
        time: float,
        inputs: Mapping[str, float | None] = _NOTHING,
        measurements: Mapping[str, float | None] = _NOTHING,
        failed: Collection[str] = (),
    ) -> None:
        """The one that `dataclass` writes for a frozen class takes twice as long."""
        _set_time(self, time)
        _set_inputs(self, {} if inputs is _NOTHING else inputs)
        _set_measurements(self, {} if measurements is _NOTHING else measurements)
        _set_failed(self, failed)


_set_time, _set_inputs, _set_measurements, _set_failed = (
    vars(Sample)[each.name].__set__ for each in fields(Sample)
)


@dataclass(frozen=True, slots=True)
class Value:
    """Both numbers are None while an output's expression is undefined."""

    value: float | None
    sd: float | None
    unit: str


class _DraftValue:
    """Filled in and then turned into a Value, which is four times as quick as making one."""

    __slots__ = ("sd", "unit", "value")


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
    delayed: int = 0
    """How many delayed inputs follow the others in a state."""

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
        return cls(
            values, tuple(plant.inputs), tuple(plant.measurements), len(plant.delayed_inputs)
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(value.name for value in self.values)

    @cached_property
    def formats(self) -> dict[str, str]:
        """By name: the `struct` format that picks its value and sd out of an estimate."""
        first, between = self.estimate["value"].start, len(self.values) - 1
        return {name: f"{8 * (first + i)}xd{8 * between}xd" for i, name in enumerate(self.names)}

    @cached_property
    def all_values(self) -> tuple[str, list[tuple[str, str, int, int]]]:
        """The format that picks all values and sd; and each name and unit with its two places."""
        first, count = self.estimate["value"].start, len(self.values)
        places = [(each.name, each.unit, i, count + i) for i, each in enumerate(self.values)]
        return f"{8 * first}x{2 * count}d", places

    @cached_property
    def order(self) -> int:
        """The length of the filter's mean."""
        return sum(value.role != "output" for value in self.values)

    @cached_property
    def sample(self) -> dict[str, slice]:
        """NaN is missing, infinity is failed."""
        return _slices(time=1, inputs=len(self.inputs), readings=len(self.sensors))

    @cached_property
    def step(self) -> dict[str, slice]:
        """What the compiled step takes: a sample, and the delayed inputs from then on."""
        end = width(self.sample)
        return self.sample | {"delayed": slice(end, end + self.delayed)}

    @cached_property
    def state(self) -> dict[str, slice]:
        """`covariance` is the lower triangle, row by row. Each `Engine` may add to all this.

        `lead` is the `phase` of a discrete-time model.
        """
        n = self.order
        return _slices(
            time=1,
            started=1,
            resets=1,
            lead=1,
            inputs=len(self.inputs) + self.delayed,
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
        """All of them. For one, `value` and `sd` are quicker."""
        picker, places = self._layout.all_values
        numbers = unpack_from(picker, self._data)
        found: dict[str, Value] = {}
        for name, unit, value_at, sd_at in places:
            draft: Any = _DraftValue()
            draft.value = numbers[value_at]
            draft.sd = numbers[sd_at]
            draft.unit = unit
            draft.__class__ = Value
            found[name] = draft
        if not isfinite(sum(numbers)):
            for name, unit, _, _ in places:
                found[name] = Value(self.value(name), self.sd(name), unit)
        return found

    def value(self, name: str) -> float | None:
        """Of a state, parameter or output; None while an output's expression is undefined."""
        value, sd = unpack_from(self._layout.formats[name], self._data)
        return value if isfinite(value + sd) else None

    def sd(self, name: str) -> float | None:
        value, sd = unpack_from(self._layout.formats[name], self._data)
        return sd if isfinite(value + sd) else None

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
