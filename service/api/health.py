"""How the service is doing, as JSON for people and as metrics for Prometheus."""

from collections.abc import Iterator
from typing import Literal, NotRequired

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from typing_extensions import TypedDict

from drivers.push import is_all_pushed
from estimators.runtime.records import QUALITIES, STATUSES
from service.influx.writer import InfluxHealth, InfluxWriter
from service.live_rig import LiveRig
from service.supervisor import Supervisor

ServiceStatus = Literal["ok", "degraded", "down"]


class RigHealth(TypedDict):
    """`problems` says what is wrong with which channel, or with the journal."""

    quality: str
    seq: int
    age: float | None
    tick_seconds: float | None
    skipped: int
    resets: int
    clock_jumps: int
    alarms: list[str]
    problems: dict[str, str]
    journals_set_aside: list[str]


class LoopHealth(TypedDict):
    pid: int | None
    restarts: int


class HealthReply(TypedDict):
    """Only `status` is shown to a caller who may not read."""

    status: ServiceStatus
    safe_values_owed: NotRequired[list[str]]
    loop: NotRequired[LoopHealth]
    rigs: NotRequired[dict[str, RigHealth]]
    influx: NotRequired[InfluxHealth | None]


def health(supervisor: Supervisor, writer: InfluxWriter | None) -> HealthReply:
    rigs = {name: _rig_health(rig) for name, rig in supervisor.rigs.items()}
    rig_is_degraded = any(
        rig["quality"] != "good" or rig["problems"] or rig["alarms"] for rig in rigs.values()
    )
    influx_is_degraded = writer is not None and writer.degraded
    status: ServiceStatus = "ok"
    if any(rig["quality"] == "stale" for rig in rigs.values()):
        status = "down"
    elif rig_is_degraded or influx_is_degraded or supervisor.owed:
        status = "degraded"
    return {
        "status": status,
        "safe_values_owed": supervisor.owed,
        "loop": {"pid": supervisor.pid, "restarts": supervisor.restarts},
        "rigs": rigs,
        "influx": writer.health() if writer else None,
    }


def _rig_health(rig: LiveRig) -> RigHealth:
    tick, report = rig.tick, rig.report
    problems = report.problems
    if rig.stale and is_all_pushed(rig.plant) and "journal" not in problems:
        problems = {"samples": "no recent one has been pushed"}
    return {
        "quality": "stale" if rig.stale or not tick else tick.estimate.quality,
        "seq": rig.seq,
        "age": round(rig.age, 6) if tick else None,
        "tick_seconds": tick.duration if tick else None,
        "skipped": report.skipped,
        "resets": tick.estimate.resets if tick else 0,
        "clock_jumps": report.clock_jumps,
        "alarms": [alarm.message for alarm in tick.estimate.alarms] if tick else [],
        "problems": problems,
        "journals_set_aside": list(report.set_aside),
    }


_METRICS = {  # name: its labels after `rig`, and its meaning; counters end in _total
    "estimates_total": ((), "Estimates published"),
    "ticks_skipped_total": ((), "Ticks lost to overruns"),
    "filter_resets_total": ((), "Restarts of the filter after a numerical failure"),
    "clock_jumps_total": ((), "Jumps of the wall clock"),
    "estimate_age_seconds": ((), "Time since the latest readings were taken"),
    "tick_duration_seconds": ((), "Time spent on the latest poll and step"),
    "alarms": ((), "Alarms that stand"),
    "quality": (("quality",), "1 for the present quality"),
    "sensor_status": (("sensor", "status"), "1 for a sensor's present status"),
    "value": (("name",), "The latest estimate"),
    "sd": (("name",), "Its standard deviation"),
    "influx_backlog": ((), "Estimates that InfluxDB does not have yet"),
    "influx_refused_total": ((), "Estimates in batches that InfluxDB refused"),
    "influx_dropped_total": ((), "Estimates that left the journal unsent"),
}


class Metrics(Collector):
    def __init__(self, supervisor: Supervisor, writer: InfluxWriter | None) -> None:
        self._supervisor, self._writer = supervisor, writer

    def collect(self) -> Iterator[Metric]:
        families = {}
        for name, (label_names, meaning) in _METRICS.items():
            family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            families[name] = family(f"softsense_{name}", meaning, labels=["rig", *label_names])
        for rig in self._supervisor.rigs.values():
            for name, labels, value in self._samples(rig):
                if value is not None:
                    families[name].add_metric([rig.name, *labels], value)
        yield from families.values()
        restarts = self._supervisor.restarts
        yield CounterMetricFamily("softsense_loop_restarts", "Restarts of the loop", restarts)
        owed, meaning = len(self._supervisor.owed), "Safe values that are due and not in place"
        yield GaugeMetricFamily("softsense_safe_values_owed", meaning, owed)

    def _samples(self, rig: LiveRig) -> Iterator[tuple[str, list[str], float | None]]:
        state = _rig_health(rig)
        yield "estimates_total", [], state["seq"]
        yield "ticks_skipped_total", [], state["skipped"]
        yield "filter_resets_total", [], state["resets"]
        yield "clock_jumps_total", [], state["clock_jumps"]
        yield "estimate_age_seconds", [], state["age"]
        yield "tick_duration_seconds", [], state["tick_seconds"]
        yield "alarms", [], len(state["alarms"])
        for quality in (*QUALITIES, "stale"):
            yield "quality", [quality], quality == state["quality"]
        if tick := rig.tick:
            for name, sensor in tick.estimate.sensors.items():
                for status in STATUSES:
                    yield "sensor_status", [name, status], status == sensor.status
            for name, value in tick.estimate.values.items():
                yield "value", [name], value.value
                yield "sd", [name], value.sd
        if self._writer:
            yield "influx_backlog", [], self._writer.backlog(rig)
            yield "influx_refused_total", [], self._writer.cursors[rig.name].refused
            yield "influx_dropped_total", [], self._writer.cursors[rig.name].dropped
