"""Modbus slaves whose registers are a simulated rig's channels."""

import math
import struct
from collections.abc import Iterator

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from drivers.modbus import registers
from drivers.modbus.driver import MAX_BLOCK
from drivers.modbus.frames import (
    CRC_SIZE,
    EXCEPTION_FLAG,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    MBAP,
    MBAP_SIZE,
    READ_INPUT,
    READS,
    UNIT_SIZE,
    WRITE_MULTIPLE,
    WRITE_SINGLE,
    crc_is_valid,
)
from drivers.modbus.settings import Modbus, ModbusChannel, ModbusTcp
from drivers.scaling import LIVE_ZERO, LOOP_SPAN, loop_codes, to_number, to_value
from simulator.rig import SimulatedRig

_RTU = FramerRTU(DecodePDU(True))
_TCP = FramerSocket(DecodePDU(True))
_WRITE_COILS = 15  # refused, but its frame has a length of its own
_LONGEST_PDU = 253  # bytes
_PLAIN_REQUEST = 8  # bytes on RTU: unit, function, address, count or value, CRC
_LONGEST_REQUEST = _PLAIN_REQUEST + 1 + 255  # with a byte count, and so many bytes
# NAMUR NE43: a healthy transmitter saturates at 3.8 and 20.5 mA.
_UNDER_RANGE, _OVER_RANGE = 0.2, 0.5  # mA


class _Refused(Exception):
    """Carries a Modbus exception code."""


class ModbusSlaves:
    """The devices on one wire, for one connection: bytes in, replies out."""

    def __init__(self, rig: SimulatedRig, devices: dict[str, Modbus]) -> None:
        self._rig, self._devices = rig, devices
        self._tcp = any(isinstance(device, ModbusTcp) for device in devices.values())
        self._pending = b""

    def hear(self, data: bytes) -> Iterator[tuple[str, bytes]]:
        """The replies that are now due, each with the label of the device that gives it."""
        self._pending += data
        while request := self._next_tcp() if self._tcp else self._next_rtu():
            unit, transaction, pdu = request
            asked = {label: d for label, d in self._devices.items() if d.id == unit}
            if asked:
                channels = {n: c for device in asked.values() for n, c in device.channels.items()}
                try:
                    reply = pdu[:1] + self._answer(channels, pdu[0], pdu[1:])
                except _Refused as refusal:
                    reply = bytes([pdu[0] | EXCEPTION_FLAG, refusal.args[0]])
                yield (
                    next(iter(asked)),
                    (_TCP if self._tcp else _RTU).encode(reply, unit, transaction),
                )

    def _next_tcp(self) -> tuple[int, int, bytes] | None:
        if len(self._pending) <= MBAP_SIZE:
            return None
        transaction, protocol, length, unit = MBAP.unpack_from(self._pending)
        pdu_size = length - UNIT_SIZE
        if protocol or not 1 <= pdu_size <= _LONGEST_PDU:
            self._pending = b""
        end = MBAP_SIZE + pdu_size
        if len(self._pending) < end:
            return None
        pdu, self._pending = self._pending[MBAP_SIZE:end], self._pending[end:]
        return unit, transaction, pdu

    def _next_rtu(self) -> tuple[int, int, bytes] | None:
        """The first frame with a right checksum; a pseudo-terminal has no gaps to go by."""
        data = self._pending
        for at in range(len(data) - _PLAIN_REQUEST + 1):
            unit, code, byte_count = data[at], data[at + 1], data[at + 6]
            end = at + _PLAIN_REQUEST
            if code in (_WRITE_COILS, WRITE_MULTIPLE):
                end += 1 + byte_count
            if end <= len(data) and crc_is_valid(data[at:end]):
                self._pending = data[end:]
                return unit, 0, data[at + UNIT_SIZE : end - CRC_SIZE]
        self._pending = data[-_LONGEST_REQUEST:]
        return None

    def _answer(self, channels: dict[str, ModbusChannel], code: int, data: bytes) -> bytes:
        is_write = code in (WRITE_SINGLE, WRITE_MULTIPLE)
        if not is_write and code not in READS:
            raise _Refused(ILLEGAL_FUNCTION)
        if len(data) < 4:
            raise _Refused(ILLEGAL_VALUE)
        address, count = struct.unpack_from(">HH", data)
        count, written = (1, data[2:]) if code == WRITE_SINGLE else (count, data[5:])
        if not 1 <= count <= MAX_BLOCK or (is_write and len(written) != 2 * count):
            raise _Refused(ILLEGAL_VALUE)
        table = "input" if code == READ_INPUT else "holding"
        span = range(address, address + count)
        touched = {
            name: channel
            for name, channel in channels.items()
            if channel.table == table and channel.address < span.stop and address < channel.end
        }
        mapped = {at for channel in touched.values() for at in range(channel.address, channel.end)}
        if not mapped.issuperset(span):
            raise _Refused(ILLEGAL_ADDRESS)
        if is_write:
            whole_channels = mapped == set(span)
            only_inputs = touched.keys() <= self._rig.plant.inputs.keys()
            if not (whole_channels and only_inputs):
                raise _Refused(ILLEGAL_ADDRESS)
            self._write(touched, address, struct.unpack(f">{count}H", written))
            return data[:4]
        words: dict[int, int] = {}
        for name, value in self._rig.read(touched).items():
            words.update(enumerate(_words(touched[name], value), touched[name].address))
        return struct.pack(f">B{count}H", 2 * count, *(words[at] for at in span))

    def _write(
        self, channels: dict[str, ModbusChannel], start: int, words: tuple[int, ...]
    ) -> None:
        values = {}
        for name, channel in channels.items():
            own_words = registers.words_of(channel, words, start)
            number = registers.decode(own_words, channel.type, channel.order)
            values[name] = to_value(channel, number)
        if not all(map(math.isfinite, values.values())):
            raise _Refused(ILLEGAL_VALUE)
        for name, value in values.items():
            self._rig.write(name, value)


def _words(channel: ModbusChannel, value: float | None) -> tuple[int, ...]:
    """What a module would hold: quantised and saturated, or its sign of an open sensor."""
    low, high = registers.limits(channel.type)
    loop = loop_codes(channel)
    milliampere = (loop[1] - loop[0]) / LOOP_SPAN if loop else 0.0
    if value is not None and math.isfinite(value):
        number = to_number(channel, value)
        if loop:
            ends = loop[0] - _UNDER_RANGE * milliampere, loop[1] + _OVER_RANGE * milliampere
            number = min(max(number, min(ends)), max(ends))
    elif declared := registers.missing_words(channel):
        return declared[0]
    elif loop:
        number = loop[0] - LIVE_ZERO * milliampere  # no current
    elif channel.type.startswith("float"):
        return registers.encode(math.nan, channel.type, channel.order)
    else:
        number = high
    return registers.encode(min(max(number, low), high), channel.type, channel.order)
