"""The plant-file keys of a device on a serial port or a plain socket."""

import os
from abc import abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from drivers.interface import DeviceSettings
from plant_configs.schema.devices import Seconds
from plant_configs.schema.errors import KeyProblem, quoted


class WiredDevice(DeviceSettings):
    """A device whose bytes we send and receive ourselves."""

    if TYPE_CHECKING:

        @property
        def pause(self) -> float: ...

    @property
    @abstractmethod
    def endpoint(self) -> str | tuple[str, int]:
        """A serial port's name, or a host and port."""


class SerialDevice(WiredDevice):
    port: Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,500}$")]
    baud: Annotated[int, Field(ge=50, le=12_000_000)] = 9600
    data_bits: Literal[7, 8] = 8
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    pause: Seconds = 0.0
    startup: Seconds = 0.0

    @property
    def endpoint(self) -> str | tuple[str, int]:
        """A serial port's name, or the host and port of a gateway that carries its bytes."""
        if "://" not in self.port:
            return self.port
        try:
            url = urlsplit(self.port)
            if url.scheme == "socket" and url.hostname and url.port:
                return url.hostname, url.port
        except ValueError:
            pass
        raise KeyProblem("port", f"{quoted(self.port)}: write a gateway as socket://HOST:PORT")

    @property
    def wire(self) -> Hashable:
        """Two names may lead to one port, through links."""
        endpoint = self.endpoint
        return os.path.realpath(endpoint) if isinstance(endpoint, str) else endpoint

    @property
    def wire_settings(self) -> dict[str, object]:
        framing = {key: getattr(self, key) for key in ("baud", "data_bits", "parity", "stop_bits")}
        return super().wire_settings | framing

    def with_absolute_paths(self) -> Self:
        is_path = isinstance(self.endpoint, str) and os.name == "posix"
        return self.changed(port=os.path.abspath(self.port)) if is_path else self

    @model_validator(mode="after")
    def _port_is_readable(self) -> Self:
        _ = self.endpoint
        return self
