"""A safe value is owed from an earlier run. What do today's plant files say is in its place?"""

import math
from collections.abc import Iterable, Sequence

from drivers.scaling import to_number
from plant_configs.schema.devices import Device
from plant_configs.schema.tables import Plant
from service.loop.safe_values.actuators import Actuator

_ROUNDING = 1e-9  # of a raw number; two scalings that agree at 0 differ by no more


def successor(old: Actuator, present: Iterable[Actuator]) -> Actuator | None:
    """Today's actuator in the same place, if its safe value can stand for the old one's."""
    for new in present:
        same_target = old.channel.write_target == new.channel.write_target
        if same_target and _same_device(old.device, new.device):
            same_name = (old.rig, old.name) == (new.rig, new.name)
            if same_name or _same_safe_command(old, new):
                return new
    return None


def conflict(old: Actuator, plants: Sequence[Plant]) -> str:
    """For one with no successor: why writing its safe value could now do harm, if it could."""
    for plant in plants:
        for label, device in plant.devices.items():
            same_wire = device.wire == old.device.wire
            if same_wire and device.wire_settings != old.device.wire_settings:
                return f"devices.{label} of {plant.name} now uses its port with other settings"
            if not _same_device(old.device, device):
                continue
            for name, channel in device.channels.items():
                only_made_read_only = (
                    name in plant.inputs
                    and not channel.writable
                    and channel.write_encoding == old.channel.write_encoding
                )
                if old.channel.overlaps(channel) and not only_made_read_only:
                    return f"its place on the device is now {name} of {plant.name}"
    return ""


def _same_device(a: Device, b: Device) -> bool:
    same_id = getattr(a, "id", None) == getattr(b, "id", None)
    return a.wire == b.wire and a.driver == b.driver and same_id


def _same_safe_command(a: Actuator, b: Actuator) -> bool:
    raw_a, raw_b = to_number(a.channel, a.safe), to_number(b.channel, b.safe)
    same_number = math.isclose(raw_a, raw_b, abs_tol=_ROUNDING)
    return same_number and a.channel.write_encoding == b.channel.write_encoding
