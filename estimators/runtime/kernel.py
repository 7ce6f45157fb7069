"""Calling a CasADi function, interpreted or compiled, with no conversion of its arguments."""

import io
import threading
from collections.abc import Callable
from contextlib import redirect_stderr
from typing import Any

import casadi as ca

from estimators.runtime.machine_code.program import Program, build_program

WORTH_COMPILING = 20_000
"""Calls. An operation takes about as long to build as to interpret so many times."""
_MUTING = threading.Lock()


class Kernel:
    """A function bound to buffers of float64: fill `arguments`, call `attempt`, read `results`.

    `arguments` and `results` view the buffers as bytes, `numbers` the results as floats.
    """

    def __init__(self, function: ca.Function) -> None:
        self.arguments = [_buffer(function.nnz_in(i)) for i in range(function.n_in())]
        self.results = [_buffer(function.nnz_out(i)) for i in range(function.n_out())]
        self.numbers = [result.cast("d") for result in self.results]
        self.function = function
        self.program: Program | None = None
        self.run: Callable[[], object]
        """`attempt`, for a function with no solver inside that might give up."""
        # CasADi keeps bare pointers, so the binding and the buffers must live as long as we do.
        self._binding: Any
        self._binding, self.run = function.buffer()
        for i, argument in enumerate(self.arguments):
            self._binding.set_arg(i, argument)
        for i, result in enumerate(self.results):
            self._binding.set_res(i, result)

    def compile(self) -> None:
        """Go over to machine code, if that can be built."""
        self.program = build_program(self.function, self.arguments + self.results)
        if self.program:
            self.run = self.program.run

    def __call__(self, *arguments: bytes) -> bool:
        """Attempt on new leading arguments."""
        for buffer, argument in zip(self.arguments, arguments, strict=False):
            buffer[:] = argument
        if self.program:
            self.run()
            return True
        # When a solver inside gives up, CasADi prints every argument before it raises.
        with _MUTING, redirect_stderr(io.StringIO()):
            return self.attempt() and not self._binding.ret()

    def attempt(self) -> bool:
        """False if a solver inside gave up."""
        try:
            self.run()
        except RuntimeError:
            return False
        return True


def _buffer(size: int) -> memoryview:
    return memoryview(bytearray(8 * size))
