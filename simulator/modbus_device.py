"""Modbus slaves whose registers are a simulated rig's channels."""

import math
import struct
from collections.abc import Iterator

from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from drivers.modbus import registers
from drivers.modbus.driver import MAX_BLOCK
from drivers.modbus.frames import (
    ASCII_FRAME,
    CRC_SIZE,
    EXCEPTION_FLAG,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    MBAP,
    MBAP_SIZE,
    READ_COILS,
    READ_DISCRETE,
    READ_HOLDING,
    READ_INPUT,
    READS,
    UNIT_SIZE,
    WRITE_COIL,
    WRITE_COILS,
    WRITE_MULTIPLE,
    WRITE_SINGLE,
    ascii_content,
    crc_is_valid,
)
from drivers.modbus.settings import BIT_TABLES, Modbus, ModbusChannel
from drivers.scaling import LIVE_ZERO, LOOP_SPAN, loop_codes, to_number, to_value
from simulator.rig import SimulatedRig

_TABLES = {
    **dict.fromkeys((READ_COILS, WRITE_COIL, WRITE_COILS), "coil"),
    **dict.fromkeys((READ_HOLDING, WRITE_SINGLE, WRITE_MULTIPLE), "holding"),
    READ_DISCRETE: "discrete",
    READ_INPUT: "input",
}
_COIL_STATES = {0x0000: 0, 0xFF00: 1}  # as function 5 carries them
_MOST_BITS = 2000  # in one request
_LONGEST_ASCII_FRAME = 513  # characters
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
        self._next_request, framer = {
            "modbus-rtu": (self._next_rtu, FramerRTU),
            "modbus-ascii": (self._next_ascii, FramerAscii),
            "modbus-tcp": (self._next_tcp, FramerSocket),
        }[next(iter(devices.values())).driver]
        self._framer = framer(DecodePDU(True))
        self._pending = b""

    def hear(self, data: bytes) -> Iterator[tuple[str, bytes]]:
        """The replies that are now due, each with the label of the device that gives it."""
        self._pending += data
        while request := self._next_request():
            unit, transaction, pdu = request
            asked = {label: d for label, d in self._devices.items() if d.id == unit}
            is_single_write = pdu[0] in (WRITE_COIL, WRITE_SINGLE)
            ignored = is_single_write and any(device.write_multiple for device in asked.values())
            if asked and not ignored:
                channels = {n: c for device in asked.values() for n, c in device.channels.items()}
                try:
                    reply = pdu[:1] + self._answer(channels, pdu[0], pdu[1:])
                except _Refused as refusal:
                    reply = bytes([pdu[0] | EXCEPTION_FLAG, refusal.args[0]])
                yield next(iter(asked)), self._framer.encode(reply, unit, transaction)

    def _next_ascii(self) -> tuple[int, int, bytes] | None:
        while frame := ASCII_FRAME.search(self._pending):
            self._pending = self._pending[frame.end() :]
            if content := ascii_content(frame[0]):
                return content[0], 0, content[UNIT_SIZE:]
        self._pending = self._pending[-_LONGEST_ASCII_FRAME:]
        return None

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
            if code in (WRITE_COILS, WRITE_MULTIPLE):
                end += 1 + byte_count
            if end <= len(data) and crc_is_valid(data[at:end]):
                self._pending = data[end:]
                return unit, 0, data[at + UNIT_SIZE : end - CRC_SIZE]
        self._pending = data[-_LONGEST_REQUEST:]
        return None

    def _answer(self, channels: dict[str, ModbusChannel], code: int, data: bytes) -> bytes:
        if code not in _TABLES:
            raise _Refused(ILLEGAL_FUNCTION)
        if len(data) < 4:
            raise _Refused(ILLEGAL_VALUE)
        table, is_write = _TABLES[code], code not in READS
        address, count = struct.unpack_from(">HH", data)
        written = _written_words(code, count, data[5:]) if is_write else ()
        count = len(written) if is_write else count
        if not 1 <= count <= (_MOST_BITS if table in BIT_TABLES else MAX_BLOCK):
            raise _Refused(ILLEGAL_VALUE)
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
            # A register may hold flags to read beside those to set, and is written whole.
            inputs = self._rig.plant.inputs
            touched = {n: c for n, c in touched.items() if c.bit is None or n in inputs}
            only_inputs = touched and touched.keys() <= inputs.keys()
            if not (whole_channels and only_inputs):
                raise _Refused(ILLEGAL_ADDRESS)
            self._write(touched, address, written)
            return data[:4]
        words: dict[int, int] = {}
        for name, value in self._rig.read(touched).items():
            channel = touched[name]
            own_words = _words(channel, value)
            if channel.bit is not None:  # it shares its registers
                others = [words.get(at, 0) for at in range(channel.address, channel.end)]
                own_words = registers.with_bit(channel, others, _is_on(channel, value))
            words.update(enumerate(own_words, channel.address))
        if table in BIT_TABLES:
            bits, size = sum(words[at] << at - address for at in span), math.ceil(count / 8)
            return bytes([size]) + bits.to_bytes(size, "little")
        return struct.pack(f">B{count}H", 2 * count, *(words[at] for at in span))

    def _write(
        self, channels: dict[str, ModbusChannel], start: int, words: tuple[int, ...]
    ) -> None:
        values = {}
        for name, channel in channels.items():
            own_words = registers.words_of(channel, words, start)
            number = registers.decode(own_words, channel.type, channel.order)
            if channel.bit is not None:
                number = int(number) >> channel.bit & 1
            values[name] = to_value(channel, number)
        if not all(map(math.isfinite, values.values())):
            raise _Refused(ILLEGAL_VALUE)
        for name, value in values.items():
            self._rig.write(name, value)


def _written_words(code: int, value_or_count: int, payload: bytes) -> tuple[int, ...]:
    """Each coil is a word of 0 or 1. There are none in a malformed request."""
    if code == WRITE_SINGLE:
        return (value_or_count,)
    if code == WRITE_COIL:
        return (_COIL_STATES[value_or_count],) if value_or_count in _COIL_STATES else ()
    count = value_or_count
    if code == WRITE_MULTIPLE:
        return struct.unpack(f">{count}H", payload) if len(payload) == 2 * count else ()
    bits, is_whole = int.from_bytes(payload, "little"), len(payload) == math.ceil(count / 8)
    return tuple(bits >> place & 1 for place in range(count)) if is_whole else ()


def _is_on(channel: ModbusChannel, value: float | None) -> bool:
    return value is not None and to_number(channel, value) > 0.5


def _words(channel: ModbusChannel, value: float | None) -> tuple[int, ...]:
    """What a module would hold: quantised and saturated, or its sign of an open sensor."""
    if channel.table in BIT_TABLES:
        return (int(_is_on(channel, value)),)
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
