"""The `[devices]` tables, as far as all drivers have them in common.

Each driver's own keys are with its code in drivers/, which this package may not import. So
whoever loads a plant hands in `drivers`: the class that checks a device's table, by driver name.
"""

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar

from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
    model_validator,
)

from plant_configs.schema.errors import KeyProblem, quoted, unknown
from plant_configs.schema.value_types import Name, Number, Pair, Table

Seconds = Annotated[float, Field(ge=0, le=60)]
Timeout = Annotated[float, Field(gt=0, le=60)]
Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:%-]{1,253}$")]
TcpPort = Annotated[int, Field(ge=1, le=65_535)]
Codes = Annotated[list[int | float], Field(max_length=20)]


class Channel(Table):
    """How a raw number relates to a quantity. Each driver adds the keys that locate it."""

    scale: Number | None = None
    offset: Number | None = None
    raw: Pair[Number] | None = None
    span: Pair[Number] | None = None
    current_loop: bool | None = None
    missing: Codes = []
    writable: bool = False
    safe: Number | None = None
    safe_after: Annotated[float, Field(gt=0, le=86_400)] = 60.0

    # These three tell whether a safe value that is owed still belongs where it was recorded.

    @property
    def write_target(self) -> dict[str, Any]:
        """The keys that say where on the device a write goes; by default, all of the driver's."""
        return self.model_dump(exclude=set(Channel.model_fields))

    @property
    def write_encoding(self) -> dict[str, Any]:
        """Those, and the keys that say in what form the raw number is sent."""
        return self.write_target

    def overlaps(self, other: "Channel") -> bool:
        """Whether a write to one would change the other, on the same device."""
        return self.write_target == other.write_target

    @model_validator(mode="after")
    def _one_scaling(self) -> Self:
        if (self.raw is None) != (self.span is None):
            raise KeyProblem("span" if self.raw else "raw", "raw and span go together; give both")
        if self.raw and (self.scale, self.offset) != (None, None):
            raise KeyProblem("raw", "give either raw and span, or scale and offset")
        for key, pair in (("raw", self.raw), ("span", self.span)):
            if pair and pair[0] == pair[1]:
                raise KeyProblem(key, "its two ends are equal; give the ends of the range")
        if self.scale == 0:
            raise KeyProblem("scale", "must not be 0")
        if self.current_loop and not self.raw:
            raise KeyProblem("current_loop", "needs raw = [the code at 4 mA, the code at 20 mA]")
        safe_keys = self.model_fields_set & {"safe", "safe_after"}
        if safe_keys and not self.writable:
            raise KeyProblem(min(safe_keys), "has no effect without writable = true")
        return self


AnyChannel = TypeVar("AnyChannel", bound=Channel)
Channels = Annotated[dict[Name, AnyChannel], Field(min_length=1)]


class Device(Table):
    """One `[devices.NAME]` table."""

    if TYPE_CHECKING:
        # Each driver declares these three keys itself, with its own types, defaults and order.
        @property
        def driver(self) -> str: ...
        @property
        def timeout(self) -> float: ...
        @property
        def channels(self) -> Mapping[str, Channel]: ...

    @property
    @abstractmethod
    def endpoint(self) -> Hashable:
        """What is connected to, as the file names it: a port, a host and port, a URL."""

    @property
    def wire(self) -> Hashable:
        """Equal for devices that share a connection, and so are polled one after the other."""
        return self.endpoint

    @property
    def wire_settings(self) -> dict[str, object]:
        """What all devices on one wire must agree on."""
        return {"driver": self.driver}

    @property
    def acknowledges_writes(self) -> bool:
        """If not, only a later reading can show that a write has arrived."""
        return True

    @property
    def sends_unasked(self) -> bool:
        """Whether each value is a message of its own. None is then dropped for coming early."""
        return False

    def with_only(self, name: str) -> Self:
        """The same device with that one channel, as an owed safe value records it."""
        return self.changed(channels={name: self.channels[name]})

    def with_absolute_paths(self) -> Self:
        """The same device for a program that starts in another folder."""
        return self

    def check_channels(self) -> None:
        """Raises KeyProblem for channels that clash. Each has passed the plant's checks."""


Drivers = Mapping[str, type[Device]]


def _read_device(table: object, info: ValidationInfo) -> Device:
    if isinstance(table, Device):
        return table
    if info.context is None:
        raise ValueError("no drivers are known here; make the plant with load_plant")
    drivers: Drivers = info.context
    if not isinstance(table, dict):
        raise ValueError(f"expected a table, found {quoted(table)}")
    if "driver" not in table:
        raise KeyProblem("driver", f"missing; choose from {', '.join(drivers)}")
    name = str(table["driver"])
    if name not in drivers:
        raise KeyProblem("driver", unknown("driver", name, drivers))
    return drivers[name].model_validate(table)


def _dump_device(device: Device, info: SerializationInfo) -> dict[str, Any]:
    """Left to itself, pydantic would write only the keys of the base class."""
    return device.model_dump(
        mode=info.mode,
        exclude_unset=info.exclude_unset,
        exclude_defaults=info.exclude_defaults,
        exclude_none=info.exclude_none,
    )


AnyDevice = Annotated[Device, PlainValidator(_read_device), PlainSerializer(_dump_device)]
"""Checked by the class of its `driver`. Validate it with `context=drivers`."""
