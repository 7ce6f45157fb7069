"""A writable input, described so fully that its safe value can be written without a plant file."""

import hashlib
import json
from collections.abc import Mapping
from typing import Literal

from plant_configs.schema.devices import AnyDevice, Channel
from plant_configs.schema.tables import Plant
from plant_configs.schema.value_types import Label, Name, Number, Table


class Actuator(Table):
    """Stored as JSON while its safe value is owed, so its keys are a format."""

    format: Literal[1]
    rig: Label
    name: Name
    safe: Number
    min: Number
    max: Number
    device: AnyDevice
    """With this one channel."""
    conflict: str = ""
    """Why the safe value must not be written any more: a later plant file says otherwise."""

    @property
    def channel(self) -> Channel:
        (channel,) = self.device.channels.values()
        return channel

    @property
    def acknowledges(self) -> bool:
        """A board that only streams gives no answer to a command."""
        return self.device.acknowledges_writes

    @property
    def longest_attempt(self) -> float:
        """Seconds that one write can take, if the device's port has to be opened first."""
        startup: float = getattr(self.device, "startup", 0)
        return startup + self.device.timeout

    @property
    def file_name(self) -> str:
        """Differs with the wiring, as an input that has moved may be owed in both places."""
        digest = hashlib.sha256(self.to_json().encode()).hexdigest()
        return f"{self.rig}.{self.name}.{digest[:8]}.json"

    def to_json(self) -> str:
        device = self.device.with_absolute_paths()  # the next start may be from another folder
        saved = self.changed(device=device).model_dump(mode="json", exclude_unset=True)
        return json.dumps(saved, indent=2, sort_keys=True) + "\n"

    def describe_owed(self, cause: str) -> str:
        return f"{self.rig}: {self.name} is owed its safe value {self.safe:g}: {cause}"


def actuators_of(plant: Plant) -> list[Actuator]:
    return [
        Actuator(
            format=1,
            rig=plant.name,
            name=name,
            safe=plant.safe_value(name),
            min=plant.inputs[name].bounds[0],
            max=plant.inputs[name].bounds[1],
            device=device.with_only(name),
        )
        for device in plant.devices.values()
        for name, channel in device.channels.items()
        if channel.writable
    ]


def only_safe_values(plant: Plant, values: Mapping[str, float]) -> bool:
    return all(value == plant.safe_value(name) for name, value in values.items())
