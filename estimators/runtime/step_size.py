"""One function on each of several integrators, cheapest first, and running it over many rows.

Each says how wrong it may be, and a row climbs until one is accurate enough, so nobody has to
choose a step size.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Protocol

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.model.equations import Model
from estimators.model.integration import STIFF, has_fixed_step
from estimators.progress import Progress, silently
from estimators.runtime.kernel import Kernel

RUNGS = (1, 4, 16, 64, STIFF)
"""Runge-Kutta steps per interval, and last an implicit solver."""
WORTH_COMPILING = 100_000
"""Calls. Both the time to compile and the time saved grow with a function's size."""
_WORTH_LOADING = 3000
_HOPELESS = 1e6
_BLOCK = 4096  # rows between reports of progress

Advance = Callable[[bytes, bytes], tuple[bytes, bytes]]
"""(carry, row) -> carry, output"""


class Native(Protocol):
    """(carry, row, constant) -> carry, output, trouble; as machine code."""

    function: ca.Function

    def scan(
        self,
        higher: Sequence["Native"],
        carry: Array,
        rows: Array,
        constant: bytes,
        outputs: Array,
        carries: Array | None,
    ) -> int:
        """Go through the rows, climbing to `higher` rungs, up to one in trouble; how many went."""


Compiler = Callable[[ca.Function, bool], Native | None]
"""The second argument says whether to compile a function that is not in the cache."""


class Ladder:
    """The last result of each function begins with its error, which is at most 1 if all is well."""

    def __init__(
        self, model: Model, build: Callable[[int], ca.Function], compiler: Compiler | None = None
    ) -> None:
        self.rungs: Sequence[int] = RUNGS[:1] if has_fixed_step(model) else RUNGS
        self._build, self._compiler = build, compiler
        self._kernels: dict[int, Kernel] = {}
        self._natives: dict[int, Native] = {}
        self._calls: Counter[int] = Counter()
        self._asked: set[tuple[int, bool]] = set()

    def __getitem__(self, steps: int) -> Kernel:
        if steps not in self._kernels:
            self._kernels[steps] = Kernel(self._build(steps))
        return self._kernels[steps]

    def start_from(self, *typical: bytes) -> None:
        """Leave out the integrators that cannot manage even these arguments."""
        while len(self.rungs) > 2:
            kernel = self[self.rungs[0]]
            if kernel(*typical) and kernel.numbers[-1][0] <= 1:
                return
            self.rungs = self.rungs[1:]

    def climb(self, *arguments: bytes) -> Kernel | None:
        """The first that is accurate, or else the least wrong, with its results in place."""
        best, least = None, _HOPELESS
        for steps in self.rungs:
            self.expect(4, steps)  # with the Python around it, such a call costs as much as several
            kernel = self[steps]
            if kernel(*arguments) and (error := kernel.numbers[-1][0]) < least:
                best, least = kernel, error
                if error <= 1:
                    break
        return best

    def expect(self, calls: int, steps: int | None = None) -> None:
        """Count calls to a rung, the first by default, and compile it once that pays."""
        steps = self.rungs[0] if steps is None else steps
        if self._compiler is None or steps in self._natives or steps == STIFF:
            return
        self._calls[steps] += calls
        worth = self._calls[steps] >= WORTH_COMPILING
        if self._calls[steps] >= _WORTH_LOADING and (steps, worth) not in self._asked:
            self._asked.add((steps, worth))
            if native := self._compiler(self[steps].function, worth):
                self._natives[steps] = native
                self[steps].rebind(native.function)

    def scan(
        self,
        advance: Advance,
        carry: bytes,
        rows: Array,
        constant: bytes,
        outputs: Array,
        carries: Array | None = None,
        progress: Progress = silently,
    ) -> bytes:
        """Fill `outputs`, and `carries` if given. `advance` does what machine code cannot."""
        self.expect(len(rows))
        rows, done, reach = np.ascontiguousarray(rows, float), 0, 1
        while done < len(rows):
            stop = done + _BLOCK
            if natives := list(takewhile(bool, map(self._natives.get, self.rungs))):
                first, *higher = filter(None, natives)
                now = np.frombuffer(carry).copy()
                part = slice(done, done + 32 * _BLOCK)
                kept = None if carries is None else carries[part]
                went = first.scan(higher, now, rows[part], constant, outputs[part], kept)
                # While row after row is in trouble, machine code is tried ever more rarely.
                reach = 1 if went else min(2 * reach, 64)
                carry, done, stop = now.tobytes(), done + went, done + went + reach
            carry = scan(advance, carry, rows, outputs, carries, slice(done, stop))
            progress((done := min(stop, len(rows))) / len(rows))
        return carry


def scan(
    advance: Advance, carry: bytes, rows: Array, outputs: Array, carries: Array | None, part: slice
) -> bytes:
    """A part of the rows, one by one."""
    data, size = rows[part].tobytes(), 8 * rows.shape[1]
    made, passed = [], []
    for at in range(0, len(data), size):
        carry, output = advance(carry, data[at : at + size])
        made.append(output)
        if carries is not None:
            passed.append(carry)
    for table, blobs in ((outputs, made), (carries, passed)):
        if table is not None:
            table[part] = np.frombuffer(b"".join(blobs)).reshape(table[part].shape)
    return carry
