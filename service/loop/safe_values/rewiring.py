"""A safe value is owed from an earlier run. What do today's plant files say is in its place?"""

import math
from collections.abc import Iterable, Sequence

from drivers.readings import to_number
from drivers.wiring import line_settings, wire_of
from plant_configs.schema.devices import Device, LineChannel, ModbusChannel
from plant_configs.schema.tables import Plant
from service.loop.safe_values.actuators import Actuator


def successor(old: Actuator, present: Iterable[Actuator]) -> Actuator | None:
    """Today's actuator in the same place, if its safe value settles the old one's debt."""
    for new in present:
        if _same_device(old.device, new.device) and _same_target(old.channel, new.channel):
            same_name = (old.rig, old.name) == (new.rig, new.name)
            if same_name or _same_safe_command(old, new):
                return new
    return None


def conflict(old: Actuator, plants: Sequence[Plant]) -> str:
    """For one with no successor: why writing its safe value could now do harm, if it could."""
    for plant in plants:
        for label, device in plant.devices.items():
            same_wire = wire_of(device) == wire_of(old.device)
            if same_wire and line_settings(device) != line_settings(old.device):
                return f"devices.{label} of {plant.name} now uses its port with other settings"
            if not _same_device(old.device, device):
                continue
            for name, channel in device.channels.items():
                only_made_read_only = (
                    name in plant.inputs
                    and not channel.writable
                    and _encoding(channel) == _encoding(old.channel)
                )
                if _overlap(old.channel, channel) and not only_made_read_only:
                    return f"its place on the device is now {name} of {plant.name}"
    return ""


def _same_device(a: Device, b: Device) -> bool:
    same_id = getattr(a, "id", None) == getattr(b, "id", None)
    return wire_of(a) == wire_of(b) and a.driver == b.driver and same_id


def _overlap(a: ModbusChannel | LineChannel, b: ModbusChannel | LineChannel) -> bool:
    if isinstance(a, ModbusChannel) and isinstance(b, ModbusChannel):
        shared = a.address < b.address + b.size and b.address < a.address + a.size
        return a.table == b.table and shared
    return _same_target(a, b)


def _same_target(a: ModbusChannel | LineChannel, b: ModbusChannel | LineChannel) -> bool:
    keys = {"table", "address", "write"}
    return a.model_dump(include=keys) == b.model_dump(include=keys)


def _encoding(channel: ModbusChannel | LineChannel) -> dict[str, object]:
    return channel.model_dump(include={"table", "address", "write", "type", "order"})


def _same_safe_command(a: Actuator, b: Actuator) -> bool:
    raw_a, raw_b = to_number(a.channel, a.safe), to_number(b.channel, b.safe)
    return _encoding(a.channel) == _encoding(b.channel) and math.isclose(raw_a, raw_b, abs_tol=1e-9)
