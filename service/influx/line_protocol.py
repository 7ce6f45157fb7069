"""A tick as InfluxDB points. The schema allows no name that would need escaping."""

from service.journal.entries import Tick


def points(rig: str, tick: Tick) -> list[str]:
    """Numbers are always written as floats, so that a field never changes type."""
    estimate = tick.estimate
    values: dict[str, float | None] = {}
    for name, value in estimate.values.items():
        values |= {name: value.value, f"{name}_sd": value.sd}
    lines = [f'estimate,rig={rig} seq={tick.seq}i,quality="{estimate.quality}"{_floats(values)}']
    for name, sensor in estimate.sensors.items():
        numbers = {
            "value": sensor.value,
            "innovation": sensor.innovation,
            "innovation_sd": sensor.innovation_sd,
        }
        lines.append(f'sensor,rig={rig},sensor={name} status="{sensor.status}"{_floats(numbers)}')
    held = estimate.held
    for name, level in estimate.inputs.items():
        lines.append(f"input,rig={rig},input={name} value={level!r},held={name in held}")
    alarms = estimate.alarms
    lines.append(
        f"loop,rig={rig} duration={tick.duration!r},skipped={tick.skipped}i,"
        f"resets={estimate.resets}i,alarms={len(alarms)}i"
    )
    for alarm in alarms:
        tags = f"rig={rig},kind={alarm.kind},subject={alarm.name or 'filter'}"
        lines.append(f"alarm,{tags} message={_string(alarm.message)}")
    return [f"{line} {tick.stamp}" for line in lines]


def _floats(fields: dict[str, float | None]) -> str:
    return "".join(f",{key}={number!r}" for key, number in fields.items() if number is not None)


def _string(text: str) -> str:
    escaped = " ".join(text.splitlines()).replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"'
