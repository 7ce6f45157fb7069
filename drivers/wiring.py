"""From `[devices]` tables to drivers. A port has one owner, whoever shares it."""

import os
import threading
from collections.abc import Callable, Hashable, Iterable
from typing import Any

from drivers.modbus.bus import ModbusBus
from drivers.modbus.driver import ModbusDriver
from drivers.readings import Driver
from drivers.serial_line.answering_board import AnsweringBoard, AskingDriver
from drivers.serial_line.streaming_board import StreamingBoard, StreamingDriver
from drivers.transport import Transport
from plant_configs.schema.devices import Device, SerialLine
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant

# For each protocol: what owns a port, and what reads one device through that owner.
_PROTOCOLS: dict[str, tuple[Callable[[Transport], Any], Callable[[Any, Any], Driver]]] = {
    "modbus-rtu": (ModbusBus, ModbusDriver),
    "modbus-tcp": (ModbusBus, ModbusDriver),
    "serial-line": (AnsweringBoard, AskingDriver),
    "streaming serial-line": (StreamingBoard, StreamingDriver),
}


def _protocol(device: Device) -> str:
    return "streaming " * (isinstance(device, SerialLine) and device.streams) + device.driver


def wire_of(device: Device) -> Hashable:
    """Equal for devices on one wire, even if they name it through different links."""
    endpoint = device.endpoint
    return os.path.realpath(endpoint) if isinstance(endpoint, str) else endpoint


def line_settings(device: Device) -> dict[str, object]:
    """What all devices on one wire must agree on."""
    framing = device.model_dump(include={"baud", "parity", "stop_bits"})
    return {"driver": _protocol(device), **framing}


def check_wiring(plants: Iterable[Plant]) -> None:
    """Raises InputError for a plant with nothing to poll, or a port with two settings."""
    first: dict[Hashable, tuple[str, dict[str, object]]] = {}
    for plant in plants:
        if not plant.devices:
            raise InputError(f"{plant.name}: devices: missing; say where the readings come from")
        for label, device in plant.devices.items():
            place = f"{plant.name}: devices.{label}"
            settings = line_settings(device)
            other, agreed = first.setdefault(wire_of(device), (place, dict(settings)))
            for key, value in settings.items():
                if agreed.get(key) != value:
                    cause = f"{value}, but {other} on the same port has {agreed.get(key)}"
                    raise InputError(f"{place}.{key}: is {cause}; make them agree")


class Wiring:
    """The open ports of one process, for any of its threads. `speed` is that of a simulator."""

    def __init__(self, speed: float = 1.0) -> None:
        self._speed = speed
        self._lock = threading.Lock()
        self._wires: dict[Hashable, Hashable] = {}
        self._owners: dict[Hashable, Any] = {}

    def driver(self, device: Device) -> Driver:
        owner, driver = _PROTOCOLS[_protocol(device)]
        with self._lock:
            # A link leads elsewhere after a replug, but its port keeps its owner.
            wire = self._wires.setdefault(device.endpoint, wire_of(device))
            if wire not in self._owners:
                self._owners[wire] = owner(Transport(device, self._speed))
            return driver(device, self._owners[wire])

    def close(self) -> None:
        with self._lock:
            owners = list(self._owners.values())
        for owner in owners:
            owner.close()
