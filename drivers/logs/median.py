"""The exact median of more numbers than memory holds, by radix selection.

Each pass counts the numbers by their next 16 bits, among those that begin as the median does.
"""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from numpy.typing import NDArray

_BITS, _DIGIT_BITS = 64, 16
_DIGITS = 2**_DIGIT_BITS
_SIGN, _ALL_BITS = np.uint64(2**63), np.uint64(2**64 - 1)


def median(blocks: Callable[[], Iterable[NDArray[np.float64]]]) -> float | None:
    """`blocks()` gives the numbers anew for each pass, none of them NaN. None if there are none."""

    @cache  # the two middle numbers mostly begin alike
    def counts_up_to_each_digit(known_bits: int, beginning: int) -> NDArray[np.int64]:
        counts = np.zeros(_DIGITS, np.int64)
        for block in blocks():
            leading = _sort_keys(block) >> (_BITS - known_bits - _DIGIT_BITS)
            digits = leading[leading >> _DIGIT_BITS == beginning] & (_DIGITS - 1)
            found = np.bincount(digits.view(np.int64))
            counts[: len(found)] += found
        return counts.cumsum()

    def ranked(rank: int) -> float:
        key = 0
        for known_bits in range(0, _BITS, _DIGIT_BITS):
            counts = counts_up_to_each_digit(known_bits, key)
            digit = int(np.searchsorted(counts, rank, "right"))
            rank -= int(counts[digit - 1]) if digit else 0
            key = key * _DIGITS + digit
        return _number(np.uint64(key))

    count = int(counts_up_to_each_digit(0, 0)[-1])
    return (ranked((count - 1) // 2) + ranked(count // 2)) / 2 if count else None


def _sort_keys(numbers: NDArray[np.float64]) -> NDArray[np.uint64]:
    """Integers in the order of the floats: the sign is flipped, and all bits of a negative one."""
    bits = np.asarray(numbers, np.float64).view(np.uint64)
    return bits ^ np.where(bits >= _SIGN, _ALL_BITS, _SIGN)


def _number(key: np.uint64) -> float:
    bits = key ^ (_SIGN if key >= _SIGN else _ALL_BITS)
    return float(bits.view(np.float64))
