"""A simulated rig on its wires, running in threads until it is closed."""

import re
import sys
import tempfile
import threading
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from drivers.modbus.settings import ModbusTcp
from drivers.network_addresses import is_loopback
from drivers.wiring import check_wiring
from plant_configs.schema.errors import InputError
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant
from simulator.rig import SimulatedRig
from simulator.station import SimulatedDevice, Station
from simulator.wires import Listener, Terminal, Wire

_FIRST_UNPRIVILEGED_PORT = 1024
_HARDWARE_PORT = re.compile(r"/dev/(?!shm/)|COM\d+$")

TruthWatcher = Callable[[float, dict[str, float]], object]
"""Called once a period with plant time and the true values."""


def _devices_by_wire(plant: Plant) -> dict[Hashable, dict[str, SimulatedDevice]]:
    by_wire: dict[Hashable, dict[str, SimulatedDevice]] = {}
    for label, device in plant.devices.items():
        if not isinstance(device, SimulatedDevice):
            raise InputError(
                f"{plant.name}: devices.{label}.driver: the simulator cannot stand in for "
                f"{device.driver}; write a log with --out, or run against the device itself"
            )
        by_wire.setdefault(device.wire, {})[label] = device
    return by_wire


class Bench:
    """Use it in a `with` block.

    A device answers where its plant file says, unless that is real hardware's place or
    `anywhere` is set. `moved` then holds the overrides that lead to it.
    """

    def __init__(
        self,
        plant: Plant,
        *,
        speed: float = 1.0,
        seed: int | None = None,
        listen: str | None = None,
        anywhere: bool = False,
        watch: TruthWatcher = lambda time, truth: None,
    ) -> None:
        self._by_wire = _devices_by_wire(plant)
        check_wiring([plant])
        self.rig = SimulatedRig(plant, speed, seed)
        self.moved: dict[str, str | int] = {}
        self.places: dict[str, str] = {}
        self._listen, self._anywhere, self._watch = listen, anywhere, watch
        self._stop = threading.Event()
        self._failure: Exception | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            stations = [
                Station(self.rig, devices, self._plug(devices, cleanup))
                for devices in self._by_wire.values()
            ]
            for work in (*(station.serve for station in stations), self._keep_pace):
                thread = threading.Thread(target=self._guard, args=[work], daemon=True)
                thread.start()
                cleanup.callback(thread.join)
            cleanup.callback(self._stop.set)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def wired_plant(self) -> Plant:
        """The plant with its devices where they answer, for a service to poll."""
        return overridden(self.rig.plant, self.moved)

    def check(self) -> None:
        """Raises whatever has stopped the simulation."""
        if self._failure:
            raise self._failure

    def _guard(self, work: Callable[[threading.Event], None]) -> None:
        try:
            work(self._stop)
        except Exception as error:
            self._failure = error
            self._stop.set()

    def _keep_pace(self, stop: threading.Event) -> None:
        self._watch(*self.rig.truth())
        while not stop.wait(self.rig.plant.period / self.rig.speed):
            self._watch(*self.rig.truth())

    def _plug(self, devices: dict[str, SimulatedDevice], cleanup: ExitStack) -> Wire:
        device = next(iter(devices.values()))
        endpoint = device.endpoint
        wire: Wire
        settings: dict[str, str | int]
        if isinstance(endpoint, str) and sys.platform != "win32":
            link = Path(endpoint)
            if self._anywhere or _HARDWARE_PORT.match(endpoint):
                folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="softsense-"))
                link = Path(folder, "tty")
            wire, place = Terminal(link), str(link)
            wire.plug()
            settings = {"port": place} if link != Path(endpoint) else {}
        else:
            host, port = endpoint if isinstance(endpoint, tuple) else ("", 0)
            reached = host if self._listen or is_loopback(host) else "127.0.0.1"
            elsewhere = self._anywhere or (reached != host and port < _FIRST_UNPRIVILEGED_PORT)
            wire = Listener(self._listen or reached, 0 if elsewhere else port)
            wire.plug()
            place = f"{wire.host}:{wire.port}"
            settings = {"port": f"socket://{reached or wire.host}:{wire.port}"}
            if isinstance(device, ModbusTcp):
                settings = {"host": reached, "port": wire.port}
        cleanup.callback(wire.unplug)
        for label, each in devices.items():
            self.places[label] = place
            for key, value in settings.items():
                if getattr(each, key) != value:
                    self.moved[f"devices.{label}.{key}"] = value
        return wire
