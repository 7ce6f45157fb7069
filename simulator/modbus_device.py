"""Modbus slaves whose registers are a simulated rig's channels."""

import math
import struct
from collections.abc import Iterator

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from drivers.modbus import registers
from drivers.modbus.driver import MAX_BLOCK
from drivers.modbus.frames import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE
from drivers.modbus.settings import Modbus, ModbusChannel, ModbusTcp
from drivers.scaling import loop_codes, to_number, to_value
from simulator.rig import SimulatedRig

_RTU = FramerRTU(DecodePDU(True))
_TCP = FramerSocket(DecodePDU(True))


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
                    reply = bytes([pdu[0] | 0x80, refusal.args[0]])
                yield (
                    next(iter(asked)),
                    (_TCP if self._tcp else _RTU).encode(reply, unit, transaction),
                )

    def _next_tcp(self) -> tuple[int, int, bytes] | None:
        if len(self._pending) < 8:
            return None
        transaction, protocol, length, unit = struct.unpack_from(">HHHB", self._pending)
        if protocol or not 2 <= length <= 254:
            self._pending = b""
        if len(self._pending) < 6 + length:
            return None
        pdu = self._pending[7 : 6 + length]
        self._pending = self._pending[6 + length :]
        return unit, transaction, pdu

    def _next_rtu(self) -> tuple[int, int, bytes] | None:
        """The first frame with a right checksum; a pseudo-terminal has no gaps to go by."""
        data = self._pending
        for at in range(len(data) - 7):
            end = at + (9 + data[at + 6] if data[at + 1] in (15, 16) else 8)
            checksum = int.from_bytes(data[end - 2 : end])
            if end <= len(data) and FramerRTU.check_CRC(data[at : end - 2], checksum):
                self._pending = data[end:]
                return data[at], 0, data[at + 1 : end - 2]
        self._pending = data[-264:]
        return None

    def _answer(self, channels: dict[str, ModbusChannel], code: int, data: bytes) -> bytes:
        if code not in (3, 4, 6, 16):
            raise _Refused(ILLEGAL_FUNCTION)
        if len(data) < 4:
            raise _Refused(ILLEGAL_VALUE)
        address, count = struct.unpack_from(">HH", data)
        count, written = (1, data[2:]) if code == 6 else (count, data[5:])
        if not 1 <= count <= MAX_BLOCK or (code > 4 and len(written) != 2 * count):
            raise _Refused(ILLEGAL_VALUE)
        table = "input" if code == 4 else "holding"
        span = range(address, address + count)
        touched = {
            name: c
            for name, c in channels.items()
            if c.table == table and c.address < span.stop and address < c.address + c.size
        }
        mapped = {c.address + i for c in touched.values() for i in range(c.size)}
        if not mapped.issuperset(span):
            raise _Refused(ILLEGAL_ADDRESS)
        if code > 4:
            if mapped != set(span) or not touched.keys() <= self._rig.plant.inputs.keys():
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
        values = {
            name: to_value(
                c, registers.decode(words[c.address - start :][: c.size], c.type, c.order)
            )
            for name, c in channels.items()
        }
        if not all(map(math.isfinite, values.values())):
            raise _Refused(ILLEGAL_VALUE)
        for name, value in values.items():
            self._rig.write(name, value)


def _words(channel: ModbusChannel, value: float | None) -> tuple[int, ...]:
    """What a module would hold: quantised and saturated, or its sign of an open sensor."""
    low, high = registers.limits(channel.type)
    loop = loop_codes(channel)
    milliampere = (loop[1] - loop[0]) / 16 if loop else 0.0
    if value is not None and math.isfinite(value):
        number = to_number(channel, value)
        if loop:  # a healthy transmitter stays between 3.8 and 20.5 mA
            number = sorted([loop[0] - 0.2 * milliampere, number, loop[1] + 0.5 * milliampere])[1]
    elif declared := registers.missing_words(channel):
        return declared[0]
    elif loop:
        number = loop[0] - 4 * milliampere
    elif channel.type.startswith("float"):
        return registers.encode(math.nan, channel.type, channel.order)
    else:
        number = high
    return registers.encode(min(max(number, low), high), channel.type, channel.order)
