"""The shapes of the REST replies, for OpenAPI, and the functions that fill them."""

from datetime import UTC, datetime, timedelta
from typing import Any, Literal

from typing_extensions import TypedDict

from estimators.runtime.records import Quality, Status
from service.journal.entries import NS_PER_MICROSECOND, Tick
from service.live_rig import LiveRig

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class ValueReply(TypedDict):
    """`value` and `sd` are null while an output's expression is undefined."""

    value: float | None
    sd: float | None
    unit: str


class SensorReply(TypedDict):
    value: float | None
    status: Status
    innovation: float | None
    innovation_sd: float | None


class AlarmReply(TypedDict):
    kind: str
    name: str
    message: str


class EstimateReply(TypedDict):
    """`age` is in seconds. `held` names the inputs that could not be read."""

    rig: str
    seq: int
    time: str
    age: float
    quality: Literal[Quality, "stale"]
    values: dict[str, ValueReply]
    inputs: dict[str, float]
    held: list[str]
    sensors: dict[str, SensorReply]
    alarms: list[AlarmReply]


class HistoryReply(TypedDict):
    """`next` is the `after` of the next page, or null on the last."""

    estimates: list[EstimateReply]
    next: int | None


class EventReply(TypedDict):
    id: int
    seq: int
    time: str
    kind: str
    detail: dict[str, Any]


class EventsReply(TypedDict):
    events: list[EventReply]


class QuantityReply(TypedDict):
    """`band` says what `sd` rests on: runs that calibration had left out, or the model alone."""

    role: Literal["state", "parameter", "output"]
    unit: str
    about: str
    alarm_below: float | None
    alarm_above: float | None
    band: Literal["validated", "too narrow", "model"]
    band_note: str


class InputReply(TypedDict):
    unit: str
    about: str
    min: float | None
    max: float | None
    writable: bool
    safe: float | None
    safe_after: float | None


class MeasurementReply(TypedDict):
    unit: str
    about: str
    equals: str
    noise: float
    manual: bool


class RigReply(TypedDict):
    """`period` is in seconds of plant time, `interval` in seconds on the clock."""

    name: str
    title: str
    period: float
    interval: float
    estimator: str
    values: dict[str, QuantityReply]
    inputs: dict[str, InputReply]
    sensors: dict[str, MeasurementReply]


class RigsReply(TypedDict):
    rigs: list[RigReply]


class WrittenReply(TypedDict):
    """The values as the wire carried them."""

    inputs: dict[str, float]


class ResultReply(TypedDict):
    """`seq` is that of the first estimate to have it; earlier ones stay as they were."""

    name: str
    value: float
    status: Status
    seq: int


class ProblemReply(TypedDict):
    detail: str


def iso(stamp: int) -> str:
    moment = EPOCH + timedelta(microseconds=stamp // NS_PER_MICROSECOND)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def stamp_of(moment: datetime) -> int:
    """A time with no zone is UTC."""
    since_1970 = moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH
    return since_1970 // timedelta(microseconds=1) * NS_PER_MICROSECOND


def estimate_reply(rig: str, tick: Tick, age: float, stale: bool = False) -> EstimateReply:
    estimate = tick.estimate
    return {
        "rig": rig,
        "seq": tick.seq,
        "time": iso(tick.stamp),
        "age": round(max(age, 0), 6),
        "quality": "stale" if stale else estimate.quality,
        "values": {
            name: {"value": v.value, "sd": v.sd, "unit": v.unit}
            for name, v in estimate.values.items()
        },
        "inputs": estimate.inputs,
        "held": estimate.held,
        "sensors": {
            name: {
                "value": s.value,
                "status": s.status,
                "innovation": s.innovation,
                "innovation_sd": s.innovation_sd,
            }
            for name, s in estimate.sensors.items()
        },
        "alarms": [{"kind": a.kind, "name": a.name, "message": a.message} for a in estimate.alarms],
    }


def rig_reply(rig: LiveRig) -> RigReply:
    plant, writable = rig.plant, rig.plant.writable
    return {
        "name": plant.name,
        "title": plant.title or plant.name,
        "period": plant.period,
        "interval": rig.interval,
        "estimator": plant.estimator.kind,
        "values": {
            entry.name: {
                "role": entry.role,
                "unit": entry.unit,
                "about": plant.published[entry.name].about,
                "alarm_below": entry.below,
                "alarm_above": entry.above,
                "band": plant.bands[entry.name].status,
                "band_note": plant.bands[entry.name].note,
            }
            for entry in rig.layout.values
        },
        "inputs": {
            name: {
                "unit": entry.unit,
                "about": entry.about,
                "min": entry.min,
                "max": entry.max,
                "writable": name in writable,
                "safe": plant.safe_value(name) if name in writable else None,
                "safe_after": writable[name].safe_after if name in writable else None,
            }
            for name, entry in plant.inputs.items()
        },
        "sensors": {
            name: {
                "unit": plant.unit_of(name),
                "about": sensor.about,
                "equals": plant.sensor_equations[name].text,
                "noise": sensor.noise,
                "manual": sensor.manual,
            }
            for name, sensor in plant.measurements.items()
        },
    }
