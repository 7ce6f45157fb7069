"""A Modbus device's channels, read in as few requests as their addresses allow."""

import struct
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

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
from drivers.modbus.settings import ADDRESSES, ByteOrder, Modbus, ModbusChannel
from drivers.scaling import to_number, to_value
from drivers.transport.connection import WireError

MAX_BLOCK = 125  # registers; the protocol's limit
_REJOIN_AFTER = 60.0  # seconds; a block that was refused and split is tried whole again this often
_FIRST_IN_MANUALS = {"input": 30_001, "holding": 40_001}  # how many of them number address 0
_REQUESTS = {"input": ReadInputRegistersRequest, "holding": ReadHoldingRegistersRequest}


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
    orders = get_args(ByteOrder) if channel.size > 1 else ("ABCD", "BADC")
    for order in orders:
        if order != channel.order:
            yield "order", order
    for shift in (-1, 1, -_FIRST_IN_MANUALS[channel.table]):
        if 0 <= channel.address + shift <= ADDRESSES - channel.size:
            yield "address", channel.address + shift
    yield "table", "holding" if channel.table == "input" else "input"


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
        data = self._bus.transact(self.device, _REQUESTS[table](address=address, count=count))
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
        low, high = registers.limits(channel.type)
        rounds_into_range = low - 0.5 < number < high + 0.5
        if not rounds_into_range:
            raise DeviceError(f"{name} = {value:g} is raw {number:g}, too much for {channel.type}")
        words = list(registers.encode(min(max(number, low), high), channel.type, channel.order))
        several = WriteMultipleRegistersRequest(address=channel.address, registers=words)
        single = WriteSingleRegisterRequest(address=channel.address, registers=words)
        try:
            self._bus.transact(self.device, single if len(words) == 1 else several)
        except Refusal as refusal:
            if refusal.code != ILLEGAL_FUNCTION or len(words) > 1:
                raise
            self._bus.transact(self.device, several)  # some devices know only function 16
        return to_value(channel, registers.decode(words, channel.type, channel.order))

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
