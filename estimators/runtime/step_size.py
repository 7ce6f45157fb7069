"""Choosing the integrator row by row, so that nobody has to choose a step size.

A function is built on each of several integrators. Each says how wrong it may be, and a row takes
the cheapest that is accurate enough.
"""

from collections import Counter
from collections.abc import Callable

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.model.equations import Model
from estimators.model.integration import BDF, ROSENBROCK, integrators_for
from estimators.progress import Progress, silently
from estimators.runtime.kernel import WORTH_COMPILING, Kernel
from estimators.runtime.machine_code.program import Scanner

_PYTHON_COST_IN_CALLS = 4  # with the Python around it, a call costs as much as several
_USUAL_ROSENBROCK_STEPS = 30
_HOPELESS_ERROR = 1e6  # times the tolerance
_BLOCK = 4096  # rows between reports of progress
_COMPILED_BLOCK = 32 * _BLOCK
_MOST_ROWS_IN_PYTHON = 64  # before machine code is tried again

Advance = Callable[[bytes, bytes], tuple[bytes, bytes]]
"""(carry, row) -> carry, output"""


class StepSizeControl:
    """The last result of each function begins with its error, which is at most 1 if all is well."""

    def __init__(
        self, model: Model, build: Callable[[int], ca.Function], may_compile: bool = True
    ) -> None:
        self.integrators = integrators_for(model)
        self.may_compile = may_compile
        self._build = build
        self._kernels: dict[int, Kernel] = {}
        self._calls: Counter[int] = Counter()
        self._scanner: Scanner | None = None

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
        if not self.may_compile or substeps == BDF or self._calls[substeps] >= WORTH_COMPILING:
            return
        # The steps of one call share their code, so it is run that many times.
        runs_per_call = _USUAL_ROSENBROCK_STEPS if substeps == ROSENBROCK else substeps
        self._calls[substeps] += calls * runs_per_call
        if self._calls[substeps] >= WORTH_COMPILING:
            self.kernel(substeps).compile()
            self._scanner = self._scanner_of_leading_programs()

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
            if self._scanner:
                part = slice(done, done + _COMPILED_BLOCK)
                kept = None if carries is None else carries[part]
                went, carry = self._scanner(carry, rows[part], constant, outputs[part], kept)
                # While row after row is in trouble, machine code is tried ever more rarely.
                in_python = 1 if went else min(2 * in_python, _MOST_ROWS_IN_PYTHON)
                done += went
                stop = done + in_python
            if done < len(rows):
                carry = scan(advance, carry, rows, outputs, carries, slice(done, stop))
            done = min(stop, len(rows))
            progress(done / len(rows))
        return carry

    def _scanner_of_leading_programs(self) -> Scanner | None:
        programs = []
        for substeps in self.integrators:
            kernel = self._kernels.get(substeps)
            if kernel is None or kernel.program is None:
                break
            programs.append(kernel.program)
        return Scanner(programs) if programs else None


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
