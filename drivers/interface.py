"""What every driver must do, and the readings and errors that it gives."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol, TypeVar

from plant_configs.schema.devices import Device


class DeviceError(Exception):
    """A device cannot be reached, or refuses."""


class Silence(DeviceError):
    """A request went out, and no answer came in time."""


@dataclass(frozen=True, slots=True)
class Reading:
    """One channel, once. Only an `ok` reading has a value."""

    status: Literal["ok", "unread", "missing", "failed"]
    """`unread`: nothing came. `missing`: a declared code came. `failed`: a failure came."""
    value: float | None = None
    raw: tuple[int, ...] | str | None = None
    problem: str = ""


class Driver(Protocol):
    """Polls and writes come from different threads. Neither waits much longer than `timeout`."""

    def read(self) -> dict[str, Reading]:
        """Every channel. Trouble is reported in the readings, never raised."""

    def write(self, name: str, value: float) -> float:
        """Set a channel, and give the value as the wire carried it. Raises DeviceError."""


class Closable(Protocol):
    def close(self) -> None: ...


Connection = TypeVar("Connection", bound=Closable)


class Connections(Protocol):
    """The ports and clients of one process. All are closed when it stops."""

    speed: float
    """How many times faster than real time a simulated rig runs."""

    def share(self, device: Device, make: Callable[[], Connection]) -> Connection:
        """The one connection on the device's wire. `make` is called if there is none yet."""


class DeviceSettings(Device):
    """The keys of one kind of device, and the way from them to its driver."""

    libraries: ClassVar[Mapping[str, str]] = {}
    """Optional libraries that the driver needs: the top-level module, and what to install."""

    def check_ready(self) -> None:
        """Raises KeyProblem if this computer lacks a password or a file that the driver needs."""

    @abstractmethod
    def make_driver(self, connections: Connections) -> Driver:
        """Opens nothing, as the device may be off. Called for the polls and for each output.

        Import heavy libraries in here, so that a plant file loads quickly and without them.
        """
