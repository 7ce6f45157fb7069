"""The `[devices]` tables: where a rig's readings come from."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from plant_configs.schema.errors import KeyProblem, quoted
from plant_configs.schema.fields import Label, Name, Number, Pair, Table, Text

Seconds = Annotated[float, Field(ge=0, le=60)]
Timeout = Annotated[float, Field(gt=0, le=60)]
RegisterType = Literal[
    "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]
ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
Codes = Annotated[list[int | float], Field(max_length=20)]


class Channel(Table):
    """How a raw number on a wire relates to a quantity."""

    scale: Number | None = None
    offset: Number | None = None
    raw: Pair[Number] | None = None
    span: Pair[Number] | None = None
    current_loop: bool | None = None
    missing: Codes = []
    writable: bool = False
    safe: Number | None = None
    safe_after: Annotated[float, Field(gt=0, le=86_400)] = 60.0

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
        if not self.writable and (given := self.model_fields_set & {"safe", "safe_after"}):
            raise KeyProblem(min(given), "has no effect without writable = true")
        return self


class ModbusChannel(Channel):
    table: Literal["input", "holding"] = "holding"
    address: Annotated[int, Field(ge=0, le=65_535)]
    type: RegisterType = "uint16"
    order: ByteOrder = "ABCD"

    @property
    def size(self) -> int:
        """In registers."""
        return int(self.type[-2:]) // 16

    @model_validator(mode="after")
    def _fits_its_table(self) -> Self:
        if self.address + self.size > 65_536:
            raise KeyProblem("address", f"a {self.type} here runs past register 65535")
        if self.writable and self.table == "input":
            raise KeyProblem("writable", 'input registers are read-only; use table = "holding"')
        return self


Command = Annotated[str, Field(pattern=r"^[ -~]{1,80}$")]


def _compiled(key: str, pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise KeyProblem(key, f"not a regular expression: {error}") from None


class LineChannel(Channel):
    column: Annotated[int, Field(ge=0, le=1000)] | None = None
    key: Annotated[str, Field(pattern=r"^[^\s=:,;]{1,64}$")] | None = None
    pattern: Text | None = None
    ask: Command | None = None
    write: Command | None = None
    acknowledge: Text | None = None

    @model_validator(mode="after")
    def _one_way_to_find_it(self) -> Self:
        ways = [key for key in ("column", "key", "pattern") if getattr(self, key) is not None]
        if len(ways) > 1:
            raise KeyProblem(ways[1], "give only one of column, key and pattern")
        if self.pattern is not None and _compiled("pattern", self.pattern).groups != 1:
            raise KeyProblem("pattern", "needs exactly one (group), around the number")
        if self.acknowledge is not None and _compiled("acknowledge", self.acknowledge).match(""):
            raise KeyProblem("acknowledge", "fits every answer; give the board's word for yes")
        if self.writable and "{value}" not in (self.write or ""):
            raise KeyProblem("write", 'a writable channel needs a command such as "Q1 {value}"')
        if self.acknowledge is not None and (self.write is None or self.ask is None):
            raise KeyProblem("acknowledge", "has no effect without `ask` and `write`")
        return self


class SerialDevice(Table):
    port: Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,500}$")]
    baud: Annotated[int, Field(ge=50, le=12_000_000)] = 9600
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

    @model_validator(mode="after")
    def _port_is_readable(self) -> Self:
        _ = self.endpoint
        return self


class ModbusRtu(SerialDevice):
    driver: Literal["modbus-rtu"]
    id: Annotated[int, Field(ge=1, le=255)] = 1
    timeout: Timeout = 0.3
    echo: bool = False
    channels: Annotated[dict[Name, ModbusChannel], Field(min_length=1)]


class ModbusTcp(Table):
    driver: Literal["modbus-tcp"]
    host: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:%-]{1,253}$")]
    port: Annotated[int, Field(ge=1, le=65_535)] = 502
    id: Annotated[int, Field(ge=0, le=255)] = 1
    timeout: Timeout = 0.3
    pause: Seconds = 0.0
    channels: Annotated[dict[Name, ModbusChannel], Field(min_length=1)]

    @property
    def endpoint(self) -> tuple[str, int]:
        return self.host, self.port


class SerialLine(SerialDevice):
    driver: Literal["serial-line"]
    timeout: Timeout = 1.0
    newline: Literal["\n", "\r", "\r\n"] = "\n"
    channels: Annotated[dict[Name, LineChannel], Field(min_length=1)]

    @property
    def streams(self) -> bool:
        """Whether the board talks unasked."""
        return all(channel.ask is None for channel in self.channels.values())

    @model_validator(mode="after")
    def _asks_for_all_or_none(self) -> Self:
        for name, channel in self.channels.items():
            if not self.streams and channel.ask is None:
                raise KeyProblem(f"channels.{name}", "give `ask` on every channel or on none")
        return self


Modbus = ModbusRtu | ModbusTcp
Device = Modbus | SerialLine
Devices = dict[Label, Annotated[Device, Field(discriminator="driver")]]
DRIVERS = ("modbus-rtu", "modbus-tcp", "serial-line")
