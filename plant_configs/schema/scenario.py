"""The `[simulation]` table: the truth that the simulator plays."""

from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from plant_configs.schema.devices import Seconds
from plant_configs.schema.errors import KeyProblem
from plant_configs.schema.value_types import (
    Interval,
    NonNegative,
    Number,
    Pair,
    Positive,
    Table,
    Text,
    shorthand,
)

WireFault = Literal["silence", "delay", "bad_crc", "noise", "unplug"]
SensorFault = Literal["spike", "stuck", "drift", "open"]
Fault = Literal[WireFault, SensorFault]
SENSOR_FAULTS: tuple[SensorFault, ...] = get_args(SensorFault)


class Signal(Table):
    """A constant, or two levels in turn, each held for a random time."""

    value: Number | None = None
    prbs: Pair[Number] | None = None
    hold: Interval[Positive] | None = None

    @model_validator(mode="after")
    def _constant_or_binary(self) -> Self:
        if (self.value is None) == (self.prbs is None):
            raise ValueError("give a number, or prbs = [low, high] with hold")
        if (self.prbs is None) != (self.hold is None):
            raise KeyProblem("hold", "prbs and hold = [shortest, longest] go together")
        return self


class Event(Table):
    """At `at` seconds, change the plant or start a fault."""

    at: NonNegative
    set: dict[str, Number] = {}
    fault: Fault | None = None
    on: str | None = None
    duration: Positive | None = None
    size: Number | None = None
    every: Positive | None = None

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not self.set and not self.fault:
            raise ValueError("an event needs `set` or `fault`")
        if self.fault in SENSOR_FAULTS and self.on is None:
            raise KeyProblem("on", f"name the measurement that is {self.fault}")
        if self.fault in ("spike", "drift", "delay") and self.size is None:
            raise KeyProblem("size", f"a {self.fault} needs a size")
        if self.every and not self.fault:
            raise KeyProblem("every", "only a fault can repeat")
        return self


class Scenario(Table):
    parameters: dict[str, Number] = {}
    initial: dict[str, Number] = {}
    inputs: dict[str, Annotated[Signal, shorthand("value")]] = {}
    cells: Annotated[int, Field(ge=1, le=1000)] | None = None
    noise: bool = True
    """Whether the true states get their process `noise`."""
    drift: bool = False
    """Whether the true values of estimated parameters take a random walk of size `drift`."""
    turnaround: Seconds | None = None
    boot: Seconds | None = None
    idle_timeout: Positive = 10.0
    lines: Annotated[list[Text], Field(max_length=100)] = []
    events: Annotated[list[Event], Field(max_length=1000)] = []
