"""From `[devices]` tables to drivers. Devices on one wire share one connection."""

import threading
from collections.abc import Callable, Hashable, Iterable
from importlib.util import find_spec
from typing import cast

from drivers.interface import Closable, Connection, DeviceSettings, Driver
from plant_configs.schema.devices import Device
from plant_configs.schema.errors import InputError, KeyProblem
from plant_configs.schema.tables import Plant


def check_wiring(plants: Iterable[Plant]) -> None:
    """Raises InputError for nothing to poll, a missing library, or a port with two settings."""
    first_on_wire: dict[Hashable, tuple[str, Device]] = {}
    for plant in plants:
        if not plant.devices:
            raise InputError(f"{plant.name}: devices: missing; say where the readings come from")
        for label, device in plant.devices.items():
            place = f"{plant.name}: devices.{label}"
            _check_ready(place, device)
            first_place, first = first_on_wire.setdefault(device.wire, (place, device))
            agreed = first.wire_settings
            for key, value in device.wire_settings.items():
                if agreed.get(key) != value:
                    cause = f"{value}, but {first_place} on the same port has {agreed.get(key)}"
                    raise InputError(f"{place}.{key}: is {cause}; make them agree")


def _check_ready(place: str, device: Device) -> None:
    assert isinstance(device, DeviceSettings)
    for module, package in device.libraries.items():
        if find_spec(module) is None:
            raise InputError(f"{place}.driver: {device.driver} needs {package}; pip install it")
    try:
        device.check_ready()
    except KeyProblem as problem:
        raise InputError(f"{place}.{problem.key}: {problem}") from None


class Wiring:
    """The connections of one process, for any of its threads. `speed` is that of a simulator."""

    def __init__(self, speed: float = 1.0) -> None:
        self.speed = speed
        self._lock = threading.Lock()
        self._wires: dict[Hashable, Hashable] = {}  # by endpoint
        self._connections: dict[Hashable, Closable] = {}  # by wire

    def driver(self, device: Device) -> Driver:
        assert isinstance(device, DeviceSettings)
        return device.make_driver(self)

    def share(self, device: Device, make: Callable[[], Connection]) -> Connection:
        """The one connection on the device's wire. `make` is called if there is none yet."""
        with self._lock:
            # A link leads elsewhere after a replug, but its port keeps its connection.
            wire = self._wires.setdefault(device.endpoint, device.wire)
            if wire not in self._connections:
                self._connections[wire] = make()
            return cast(Connection, self._connections[wire])

    def close(self) -> None:
        with self._lock:
            connections = list(self._connections.values())
        for connection in connections:
            connection.close()
