"""A Modbus device's channels, read in as few requests as their addresses allow."""

import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import get_args

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import (
    ReadCoilsRequest,
    ReadDiscreteInputsRequest,
    WriteMultipleCoilsRequest,
    WriteSingleCoilRequest,
)
from pymodbus.pdu.register_message import (
    ReadHoldingRegistersRequest,
    ReadInputRegistersRequest,
    WriteMultipleRegistersRequest,
    WriteSingleRegisterRequest,
)

from drivers.interface import DeviceError, Reading, Silence
from drivers.modbus import registers
from drivers.modbus.bus import ModbusBus
from drivers.modbus.frames import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, Refusal
from drivers.modbus.settings import (
    ADDRESSES,
    BIT_TABLES,
    ByteOrder,
    Modbus,
    ModbusChannel,
    RegisterType,
)
from drivers.scaling import to_number, to_value
from drivers.transport.connection import WireError

MAX_BLOCK = 125  # registers; the protocol's limit
_REJOIN_AFTER = 60.0  # seconds; a block that was refused and split is tried whole again this often
# How many manuals number address 0.
_FIRST_IN_MANUALS = {"coil": 1, "discrete": 10_001, "input": 30_001, "holding": 40_001}
_OTHER_TABLE = {"coil": "discrete", "discrete": "coil", "input": "holding", "holding": "input"}
_REQUESTS: dict[str, Callable[..., ModbusPDU]] = {
    "coil": ReadCoilsRequest,
    "discrete": ReadDiscreteInputsRequest,
    "input": ReadInputRegistersRequest,
    "holding": ReadHoldingRegistersRequest,
}


@dataclass
class Block:
    table: str
    start: int
    end: int
    channels: dict[str, ModbusChannel]
    split_until: float = 0.0
    silent_at: int = 0
    """The number of the last poll in which it got no reply."""

    def can_take(self, channel: ModbusChannel) -> bool:
        touches = channel.table == self.table and channel.address <= self.end
        return touches and channel.end - self.start <= MAX_BLOCK


def plan_blocks(channels: dict[str, ModbusChannel]) -> list[Block]:
    """Join channels that touch. A gap is never read: it may be illegal, or clear on reading."""
    blocks: list[Block] = []
    in_order = sorted(channels.items(), key=lambda item: (item[1].table, item[1].address))
    for name, channel in in_order:
        if blocks and blocks[-1].can_take(channel):
            block = blocks[-1]
            block.end = max(block.end, channel.end)
            block.channels[name] = channel
        else:
            blocks.append(Block(channel.table, channel.address, channel.end, {name: channel}))
    return blocks


def _usual_corrections(channel: ModbusChannel) -> Iterator[tuple[str, object]]:
    if channel.table not in BIT_TABLES and channel.bit is None:
        for kind in get_args(RegisterType):
            if kind != channel.type and kind[-2:] == channel.type[-2:]:  # of the same size
                yield "type", kind
        for order in get_args(ByteOrder) if channel.size > 1 else ("ABCD", "BADC"):
            if order != channel.order:
                yield "order", order
    for shift in dict.fromkeys((-1, 1, -_FIRST_IN_MANUALS[channel.table])):
        if 0 <= channel.address + shift <= ADDRESSES - channel.size:
            yield "address", channel.address + shift
    yield "table", _OTHER_TABLE[channel.table]


class ModbusDriver:
    def __init__(self, device: Modbus, bus: ModbusBus) -> None:
        self.device, self._bus = device, bus
        self._blocks = plan_blocks(device.channels)
        self._polls = 0

    def read(self) -> dict[str, Reading]:
        readings: dict[str, Reading] = {}
        self._polls += 1
        # Some devices ignore an illegal address. Asked last, it cannot lock out the other blocks.
        for block in sorted(self._blocks, key=lambda block: block.silent_at):
            try:
                readings |= self._read_block(block)
            except (Silence, WireError) as error:
                if isinstance(error, Silence):
                    block.silent_at = self._polls
                unread = Reading("unread", problem=str(error))
                return dict.fromkeys(self.device.channels, unread) | readings
        return readings

    def read_words(self, table: str, address: int, count: int) -> tuple[int, ...]:
        """A coil or a discrete input comes as a word of 0 or 1."""
        data = self._bus.transact(self.device, _REQUESTS[table](address=address, count=count))
        if table in BIT_TABLES:
            bits = int.from_bytes(data[1:], "little")
            return tuple(bits >> place & 1 for place in range(count))
        return struct.unpack(f">{count}H", data[1:])

    def alternatives(self, name: str) -> Iterator[tuple[str, object, Reading]]:
        """For `probe`: what the channel would read with each of the usual slips put right."""
        channel = self.device.channels[name]
        for key, setting in _usual_corrections(channel):
            other = channel.model_copy(update={key: setting})
            try:
                words = self.read_words(other.table, other.address, other.size)
            except DeviceError:
                continue
            yield key, setting, registers.reading(other, words)

    def write(self, name: str, value: float) -> float:
        channel = self.device.channels[name]
        number = to_number(channel, value)
        is_switch = channel.table == "coil" or channel.bit is not None
        low, high = (0, 1) if is_switch else registers.limits(channel.type)
        rounds_into_range = low - 0.5 < number < high + 0.5
        if not rounds_into_range:
            place = "one bit" if is_switch else channel.type
            raise DeviceError(f"{name} = {value:g} is raw {number:g}, too much for {place}")
        if is_switch:
            on = number > 0.5
            self._switch(channel, on)
            return to_value(channel, on)
        words = registers.encode(min(max(number, low), high), channel.type, channel.order)
        self._write_words(channel.address, list(words))
        return to_value(channel, registers.decode(words, channel.type, channel.order))

    def _switch(self, channel: ModbusChannel, on: bool) -> None:
        address = channel.address
        if channel.table == "coil":
            several = WriteMultipleCoilsRequest(address=address, bits=[on])
            self._write(WriteSingleCoilRequest(address=address, bits=[on]), several)
            return
        with self._bus.changing_a_bit:
            words = self.read_words(channel.table, address, channel.size)
            self._write_words(address, list(registers.with_bit(channel, words, on)))

    def _write_words(self, address: int, words: list[int]) -> None:
        single = WriteSingleRegisterRequest(address=address, registers=words)
        several = WriteMultipleRegistersRequest(address=address, registers=words)
        self._write(single if len(words) == 1 else None, several)

    def _write(self, single: ModbusPDU | None, several: ModbusPDU) -> None:
        """Some devices know only the function for several, 15 or 16, and not all of them say so."""
        if single and not self.device.write_multiple:
            try:
                self._bus.transact(self.device, single)
                return
            except DeviceError as error:
                if isinstance(error, WireError):
                    raise
                if not (isinstance(error, Refusal) and error.code == ILLEGAL_FUNCTION):
                    cure = f"if it takes only function {several.function_code}, set write_multiple"
                    error.args = (f"{error}; {cure}",)
                    raise
        self._bus.transact(self.device, several)

    def _read_block(self, block: Block) -> dict[str, Reading]:
        if time.monotonic() < block.split_until:
            return self._read_singly(block)
        try:
            words = self.read_words(block.table, block.start, block.end - block.start)
        except (Silence, WireError):
            raise
        except DeviceError as error:
            illegal = isinstance(error, Refusal) and error.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE)
            if illegal and len(block.channels) > 1:
                block.split_until = time.monotonic() + _REJOIN_AFTER
                return self._read_singly(block)
            reading = Reading("failed" if illegal else "unread", problem=str(error))
            return dict.fromkeys(block.channels, reading)
        return {
            name: registers.reading(channel, registers.words_of(channel, words, block.start))
            for name, channel in block.channels.items()
        }

    def _read_singly(self, block: Block) -> dict[str, Reading]:
        return {
            name: self._read_block(*plan_blocks({name: channel}))[name]
            for name, channel in block.channels.items()
        }
