"""The service's replies as typed records."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from estimators.runtime.records import Alarm, Quality, SensorReport, Status, Value


@dataclass(frozen=True, repr=False)
class LiveEstimate:
    """An estimate as a service publishes it. `age` is in seconds, at the time of the reply."""

    rig: str
    seq: int
    time: datetime
    age: float
    quality: Literal[Quality, "stale"]
    values: dict[str, Value]
    inputs: dict[str, float]
    held: list[str]
    sensors: dict[str, SensorReport]
    alarms: list[Alarm]

    def __repr__(self) -> str:
        values = ", ".join(_shown(name, value) for name, value in self.values.items())
        return f"<{self.rig} seq {self.seq}, {self.quality}: {values}>"


@dataclass(frozen=True)
class LabReceipt:
    """What the filter made of a lab result. `seq` is that of the first estimate to have it."""

    status: Status
    seq: int


def live_estimate(reply: dict[str, Any]) -> LiveEstimate:
    return LiveEstimate(
        rig=reply["rig"],
        seq=reply["seq"],
        time=datetime.fromisoformat(reply["time"]),
        age=reply["age"],
        quality=reply["quality"],
        values={n: Value(v["value"], v["sd"], v["unit"]) for n, v in reply["values"].items()},
        inputs=reply["inputs"],
        held=reply["held"],
        sensors={
            name: SensorReport(s["value"], s["status"], s["innovation"], s["innovation_sd"])
            for name, s in reply["sensors"].items()
        },
        alarms=[Alarm(a["kind"], a["name"], a["message"]) for a in reply["alarms"]],
    )


def _shown(name: str, value: Value) -> str:
    if value.value is None or value.sd is None:
        return f"{name} undefined"
    return f"{name} = {value.value:.5g} +/- {value.sd:.2g} {value.unit}".rstrip()
