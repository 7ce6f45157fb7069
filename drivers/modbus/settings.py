"""The plant-file keys of Modbus devices and their channels."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from drivers.interface import Connections, Driver
from drivers.transport.settings import SerialDevice, WiredDevice
from plant_configs.schema.devices import Channel, Channels, Host, Seconds, TcpPort, Timeout
from plant_configs.schema.errors import KeyProblem

ADDRESSES = 65_536  # in each table
REGISTER_BITS = 16
BIT_TABLES = ("coil", "discrete")
RegisterType = Literal[
    "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]
ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]


class ModbusChannel(Channel):
    table: Literal["input", "holding", "coil", "discrete"] = "holding"
    address: Annotated[int, Field(ge=0, le=ADDRESSES - 1)]
    type: RegisterType = "uint16"
    order: ByteOrder = "ABCD"
    bit: Annotated[int, Field(ge=0, le=63)] | None = None

    @property
    def size(self) -> int:
        """In registers, or 1 for a coil or a discrete input."""
        return int(self.type[-2:]) // REGISTER_BITS

    @property
    def end(self) -> int:
        """The address after its last register."""
        return self.address + self.size

    @property
    def write_target(self) -> dict[str, Any]:
        return {"table": self.table, "address": self.address, "bit": self.bit}

    @property
    def write_encoding(self) -> dict[str, Any]:
        return self.write_target | {"type": self.type, "order": self.order}

    def overlaps(self, other: Channel) -> bool:
        if not isinstance(other, ModbusChannel) or other.table != self.table:
            return False
        same_number = other.write_encoding | {"bit": self.bit} == self.write_encoding
        if same_number and None not in (self.bit, other.bit):
            return self.bit == other.bit
        return self.address < other.end and other.address < self.end

    @model_validator(mode="after")
    def _fits_its_table(self) -> Self:
        if self.end > ADDRESSES:
            raise KeyProblem("address", f"a {self.type} here runs past register 65535")
        if self.writable and self.table == "input":
            raise KeyProblem("writable", 'input registers are read-only; use table = "holding"')
        if self.writable and self.table == "discrete":
            raise KeyProblem("writable", 'discrete inputs are read-only; use table = "coil"')
        of_registers = {"type": "uint16", "order": "ABCD", "bit": None}
        for key, default in of_registers.items():
            if self.table in BIT_TABLES and getattr(self, key) != default:
                raise KeyProblem(key, f'has no meaning with table = "{self.table}"')
        bits = 0 if self.type.startswith("float") else REGISTER_BITS * self.size
        if self.bit is not None and self.bit >= bits:
            raise KeyProblem("bit", f"a {self.type} has no bit {self.bit}; count from 0")
        return self


class SerialModbus(SerialDevice):
    driver: Literal["modbus-rtu", "modbus-ascii"]
    id: Annotated[int, Field(ge=1, le=255)] = 1
    timeout: Timeout = 0.3
    echo: bool = False
    write_multiple: bool = False
    channels: Channels[ModbusChannel]

    def check_channels(self) -> None:
        _check_writes_overlap_nothing(self.channels)

    def make_driver(self, connections: Connections) -> Driver:
        return _make_driver(self, connections)


class ModbusRtu(SerialModbus):
    driver: Literal["modbus-rtu"]

    @model_validator(mode="after")
    def _has_whole_bytes(self) -> Self:
        if self.data_bits != 8:
            raise KeyProblem("data_bits", 'RTU has 8; with 7, the device speaks "modbus-ascii"')
        return self


class ModbusAscii(SerialModbus):
    driver: Literal["modbus-ascii"]


class ModbusTcp(WiredDevice):
    driver: Literal["modbus-tcp"]
    host: Host
    port: TcpPort = 502
    id: Annotated[int, Field(ge=0, le=255)] = 1
    timeout: Timeout = 0.3
    pause: Seconds = 0.0
    write_multiple: bool = False
    channels: Channels[ModbusChannel]

    @property
    def endpoint(self) -> tuple[str, int]:
        return self.host, self.port

    def check_channels(self) -> None:
        _check_writes_overlap_nothing(self.channels)

    def make_driver(self, connections: Connections) -> Driver:
        return _make_driver(self, connections)


Modbus = SerialModbus | ModbusTcp


def _check_writes_overlap_nothing(channels: dict[str, ModbusChannel]) -> None:
    for name, written in channels.items():
        for other, channel in channels.items():
            if written.writable and other != name and written.overlaps(channel):
                cause = f"writing here would overwrite {other!r}; check addresses and types"
                raise KeyProblem(f"channels.{name}.address", cause)


def _make_driver(device: Modbus, connections: Connections) -> Driver:
    from drivers.modbus.bus import ModbusBus
    from drivers.modbus.driver import ModbusDriver
    from drivers.transport.connection import Transport

    bus = connections.share(device, lambda: ModbusBus(Transport(device, connections.speed)))
    return ModbusDriver(device, bus)
