"""Readings that another program posts to the service. Nothing is polled, and nothing written."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import model_validator

from drivers.interface import Connections, DeviceError, DeviceSettings, Driver, Reading
from drivers.scaling import interpret
from plant_configs.schema.devices import Channel, Channels, Timeout
from plant_configs.schema.errors import KeyProblem
from plant_configs.schema.tables import Plant


class PushChannel(Channel):
    @model_validator(mode="after")
    def _is_read_only(self) -> Self:
        if self.writable:
            cause = "a pushed input is set by the program that pushes it, which must switch it off"
            raise KeyProblem("writable", cause)
        return self


class Push(DeviceSettings):
    driver: Literal["push"]
    timeout: Timeout = 1.0
    channels: Channels[PushChannel]

    @property
    def endpoint(self) -> str:
        return "POST samples"

    @property
    def sends_unasked(self) -> bool:
        return True

    def make_driver(self, connections: Connections) -> Driver:
        return _NothingToPoll(self)


class _NothingToPoll:
    """For `probe`. A running service takes the samples in service/loop/pushed_samples.py."""

    def __init__(self, device: Push) -> None:
        self._names = list(device.channels)

    def read(self) -> dict[str, Reading]:
        problem = "is pushed to a running service, so there is nothing to probe"
        return dict.fromkeys(self._names, Reading("unread", problem=problem))

    def write(self, name: str, value: float) -> float:
        raise DeviceError(f"{name} is pushed, and cannot be written")


def pushed_channels(plant: Plant) -> dict[str, Channel]:
    return {name: each for name, each in plant.channels.items() if isinstance(each, PushChannel)}


def is_all_pushed(plant: Plant) -> bool:
    """Such a rig has no ticks of its own: it steps once for each sample."""
    return all(isinstance(device, Push) for device in plant.devices.values())


def pushed_readings(plant: Plant, values: Mapping[str, float]) -> dict[str, Reading]:
    readings = {}
    for name, number in values.items():
        channel = plant.channels[name]
        readings[name] = interpret(channel, number, str(number), number in channel.missing)
    return readings
