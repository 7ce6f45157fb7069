"""Choosing the integrator row by row, so that nobody has to choose a step size.

A function is built on each of several integrators. Each says how wrong it may be, and a row takes
the cheapest that is accurate enough.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Protocol

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.model.equations import Model
from estimators.model.integration import STIFF, has_fixed_step
from estimators.progress import Progress, silently
from estimators.runtime.kernel import Kernel

INTEGRATORS = (1, 4, 16, 64, STIFF)
"""Runge-Kutta steps per interval, and last an implicit solver."""
WORTH_COMPILING = 100_000
"""Calls. Both the time to compile and the time saved grow with a function's size."""
_WORTH_LOADING = 3000
_PYTHON_COST_IN_CALLS = 4  # with the Python around it, a call costs as much as several
_HOPELESS_ERROR = 1e6  # times the tolerance
_BLOCK = 4096  # rows between reports of progress
_NATIVE_BLOCK = 32 * _BLOCK
_MOST_ROWS_IN_PYTHON = 64  # before machine code is tried again

Advance = Callable[[bytes, bytes], tuple[bytes, bytes]]
"""(carry, row) -> carry, output"""


class Native(Protocol):
    """(carry, row, constant) -> carry, output, trouble; as machine code."""

    function: ca.Function

    def scan(
        self,
        finer: Sequence["Native"],
        carry: Array,
        rows: Array,
        constant: bytes,
        outputs: Array,
        carries: Array | None,
    ) -> int:
        """Go through the rows, with `finer` integrators at need, up to one in trouble; how many."""


Compiler = Callable[[ca.Function, bool], Native | None]
"""The second argument says whether to compile a function that is not in the cache."""


class StepSizeControl:
    """The last result of each function begins with its error, which is at most 1 if all is well."""

    def __init__(
        self, model: Model, build: Callable[[int], ca.Function], compiler: Compiler | None = None
    ) -> None:
        self.integrators: Sequence[int] = INTEGRATORS[:1] if has_fixed_step(model) else INTEGRATORS
        self._build, self._compiler = build, compiler
        self._kernels: dict[int, Kernel] = {}
        self._natives: dict[int, Native] = {}
        self._calls: Counter[int] = Counter()
        self._asked: set[tuple[int, bool]] = set()

    def kernel(self, substeps: int) -> Kernel:
        if substeps not in self._kernels:
            self._kernels[substeps] = Kernel(self._build(substeps))
        return self._kernels[substeps]

    def drop_too_coarse(self, *typical: bytes) -> None:
        """Leave out the integrators that cannot manage even these arguments, but for two."""
        while len(self.integrators) > 2:
            kernel = self.kernel(self.integrators[0])
            if kernel(*typical) and kernel.numbers[-1][0] <= 1:
                return
            self.integrators = self.integrators[1:]

    def first_accurate(self, *arguments: bytes) -> Kernel | None:
        """Or else the least wrong, with its results in place; None if all are hopeless."""
        best, least_error = None, _HOPELESS_ERROR
        for substeps in self.integrators:
            self.prepare_for(_PYTHON_COST_IN_CALLS, substeps)
            kernel = self.kernel(substeps)
            if not kernel(*arguments):
                continue
            error = kernel.numbers[-1][0]
            if error <= 1:
                return kernel
            if error < least_error:
                best, least_error = kernel, error
        return best

    def prepare_for(self, calls: int, substeps: int | None = None) -> None:
        """Count calls to an integrator, the first by default, and compile it once that pays."""
        substeps = self.integrators[0] if substeps is None else substeps
        if self._compiler is None or substeps in self._natives or substeps == STIFF:
            return
        self._calls[substeps] += calls
        worth = self._calls[substeps] >= WORTH_COMPILING
        if self._calls[substeps] >= _WORTH_LOADING and (substeps, worth) not in self._asked:
            self._asked.add((substeps, worth))
            if native := self._compiler(self.kernel(substeps).function, worth):
                self._natives[substeps] = native
                self.kernel(substeps).rebind(native.function)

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
        self.prepare_for(len(rows))
        rows, done, in_python = np.ascontiguousarray(rows, float), 0, 1
        while done < len(rows):
            stop = done + _BLOCK
            if natives := self._leading_natives():
                now, part = np.frombuffer(carry).copy(), slice(done, done + _NATIVE_BLOCK)
                kept = None if carries is None else carries[part]
                went = natives[0].scan(natives[1:], now, rows[part], constant, outputs[part], kept)
                # While row after row is in trouble, machine code is tried ever more rarely.
                in_python = 1 if went else min(2 * in_python, _MOST_ROWS_IN_PYTHON)
                carry, done = now.tobytes(), done + went
                stop = done + in_python
            carry = scan(advance, carry, rows, outputs, carries, slice(done, stop))
            done = min(stop, len(rows))
            progress(done / len(rows))
        return carry

    def _leading_natives(self) -> list[Native]:
        natives = []
        for substeps in self.integrators:
            if substeps not in self._natives:
                break
            natives.append(self._natives[substeps])
        return natives


def scan(
    advance: Advance, carry: bytes, rows: Array, outputs: Array, carries: Array | None, part: slice
) -> bytes:
    """A part of the rows, one by one."""
    data, size = rows[part].tobytes(), rows.itemsize * rows.shape[1]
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
