"""Numbers in 16-bit registers: every type, in every byte order."""

import math
import struct
from collections.abc import Sequence
from typing import cast

from drivers.interface import Reading
from drivers.modbus.settings import REGISTER_BITS, ByteOrder, ModbusChannel, RegisterType
from drivers.scaling import interpret

_FORMATS = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}
_LARGEST_FLOAT = {"float32": 3.4028234663852886e38, "float64": 1.7976931348623157e308}


def _arrangement(order: ByteOrder) -> tuple[str, int]:
    """How the bytes of one register are ordered, and the direction in which registers run."""
    bytes_swapped = order in ("BADC", "DCBA")
    low_word_first = order in ("CDAB", "DCBA")
    return ("<" if bytes_swapped else ">"), (-1 if low_word_first else 1)


def _big_endian(words: Sequence[int], order: ByteOrder) -> bytes:
    endian, direction = _arrangement(order)
    return struct.pack(f"{endian}{len(words)}H", *words[::direction])


def decode(words: Sequence[int], kind: RegisterType, order: ByteOrder) -> float:
    number: float = struct.unpack(">" + _FORMATS[kind], _big_endian(words, order))[0]
    return number


def encode(number: float, kind: RegisterType, order: ByteOrder) -> tuple[int, ...]:
    """Integers are rounded. The number must lie within `limits`."""
    data = struct.pack(">" + _FORMATS[kind], number if kind in _LARGEST_FLOAT else round(number))
    endian, direction = _arrangement(order)
    return struct.unpack(f"{endian}{len(data) // 2}H", data)[::direction]


def limits(kind: RegisterType) -> tuple[float, float]:
    if kind in _LARGEST_FLOAT:
        return -_LARGEST_FLOAT[kind], _LARGEST_FLOAT[kind]
    values = 1 << int(kind[-2:])
    return (0, values - 1) if kind.startswith("u") else (-values // 2, values // 2 - 1)


def missing_words(channel: ModbusChannel) -> list[tuple[int, ...]]:
    """The declared codes as registers. Manuals give one code as 0x8000 or as -32768."""
    bits = REGISTER_BITS * channel.size
    kinds: list[RegisterType] = [channel.type]
    if channel.type not in _LARGEST_FLOAT:
        kinds += [f"int{bits}", f"uint{bits}"]  # type: ignore[list-item]
    words = []
    for code in channel.missing:
        fitting = [kind for kind in kinds if limits(kind)[0] <= code <= limits(kind)[1]]
        words += [encode(code, kind, channel.order) for kind in fitting[:1]]
    return words


def words_of(channel: ModbusChannel, block: tuple[int, ...], start: int) -> tuple[int, ...]:
    """The channel's share of the registers from address `start` on."""
    return block[channel.address - start : channel.end - start]


def reading(channel: ModbusChannel, words: tuple[int, ...]) -> Reading:
    number = decode(words, channel.type, channel.order)
    declared = bool(channel.missing) and math.isfinite(number) and words in missing_words(channel)
    if channel.bit is not None and not declared:
        number = int(number) >> channel.bit & 1
    return interpret(channel, number, words, declared)


def with_bit(channel: ModbusChannel, words: Sequence[int], on: bool) -> tuple[int, ...]:
    """The channel's registers with its one bit set or cleared."""
    unsigned = cast(RegisterType, f"uint{REGISTER_BITS * channel.size}")
    masks = encode(1 << (channel.bit or 0), unsigned, channel.order)
    pairs = zip(words, masks, strict=True)
    return tuple(word | mask if on else word & ~mask for word, mask in pairs)
