"""The plant-file keys of Arduino-style boards and their channels."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from drivers.interface import Connections, Driver
from drivers.transport.settings import SerialDevice
from plant_configs.schema.devices import Channel, Channels, Timeout
from plant_configs.schema.errors import KeyProblem
from plant_configs.schema.value_types import Text

Command = Annotated[str, Field(pattern=r"^[ -~]{1,80}$")]
_LONGEST_PATTERN = 500  # characters


def _compiled(key: str, pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise KeyProblem(key, f"not a regular expression: {error}") from None


def _words_or_false(value: object) -> object:
    if value is False or (isinstance(value, str) and len(value) <= _LONGEST_PATTERN):
        return value
    raise ValueError("expected the board's word for yes, or false if it answers no write")


class LineChannel(Channel):
    column: Annotated[int, Field(ge=0, le=1000)] | None = None
    key: Annotated[str, Field(pattern=r"^[^\s=:,;]{1,64}$")] | None = None
    pattern: Text | None = None
    ask: Command | None = None
    write: Command | None = None
    acknowledge: Annotated[str | Literal[False], BeforeValidator(_words_or_false)] | None = None

    @property
    def write_target(self) -> dict[str, Any]:
        return {"write": self.write}

    @model_validator(mode="after")
    def _one_way_to_find_it(self) -> Self:
        ways = [key for key in ("column", "key", "pattern") if getattr(self, key) is not None]
        if len(ways) > 1:
            raise KeyProblem(ways[1], "give only one of column, key and pattern")
        if self.pattern is not None and _compiled("pattern", self.pattern).groups != 1:
            raise KeyProblem("pattern", "needs exactly one (group), around the number")
        if isinstance(self.acknowledge, str) and _compiled("acknowledge", self.acknowledge).match(
            ""
        ):
            raise KeyProblem("acknowledge", "fits every answer; give the board's word for yes")
        if self.writable and "{value}" not in (self.write or ""):
            raise KeyProblem("write", 'a writable channel needs a command such as "Q1 {value}"')
        if self.acknowledge is not None and self.write is None:
            raise KeyProblem("acknowledge", "has no effect without `write`")
        if self.acknowledge is False and self.ask is None:
            raise KeyProblem("acknowledge", "with no answer, a write needs `ask` to read it back")
        return self


class SerialLine(SerialDevice):
    driver: Literal["serial-line"]
    timeout: Timeout = 1.0
    newline: Literal["\n", "\r", "\r\n", ""] = "\n"
    answers: bool = False
    advice: Text = ""
    channels: Channels[LineChannel]

    @property
    def streams(self) -> bool:
        """Whether the board talks unasked."""
        return not self.answers and all(channel.ask is None for channel in self.channels.values())

    def with_only(self, name: str) -> Self:
        alone = super().with_only(name)
        return alone if alone.streams == self.streams else alone.changed(answers=True)

    @property
    def wire_settings(self) -> dict[str, object]:
        kind = f"streaming {self.driver}" if self.streams else self.driver
        return super().wire_settings | {"driver": kind}

    @property
    def acknowledges_writes(self) -> bool:
        return not self.streams

    def make_driver(self, connections: Connections) -> Driver:
        from drivers.serial_line.answering_board import AnsweringBoard, AskingDriver
        from drivers.serial_line.streaming_board import StreamingBoard, StreamingDriver
        from drivers.transport.connection import Transport

        transport = Transport(self, connections.speed)
        if self.streams:
            return StreamingDriver(self, connections.share(self, lambda: StreamingBoard(transport)))
        return AskingDriver(self, connections.share(self, lambda: AnsweringBoard(transport)))

    @model_validator(mode="after")
    def _asks_for_all_or_none(self) -> Self:
        for name, channel in self.channels.items():
            if not self.streams and channel.ask is None and not channel.writable:
                cause = "give `ask` on every channel or on none; only a writable one may lack it"
                raise KeyProblem(f"channels.{name}", cause)
            if self.streams and channel.acknowledge is not None:
                cause = "has no effect on a board that is asked nothing"
                raise KeyProblem(f"channels.{name}.acknowledge", cause)
        return self
