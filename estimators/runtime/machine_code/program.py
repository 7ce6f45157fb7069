"""Machine code bound to its buffers, and running it along the rows of a log."""

import ctypes
import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.runtime.machine_code import llvm
from estimators.runtime.machine_code.memory import Memory
from estimators.runtime.machine_code.operations import Unsupported
from estimators.runtime.machine_code.translation import Translation

log = logging.getLogger(__name__)

# Each program is (carry, row, constant) -> carry, output, trouble. A row goes to one program after
# another until trouble[0] is at most 1. If none manages, or trouble[1] is set, the scan stops.
# The carry moves on by `carry_size` if every one is kept; otherwise two buffers take turns.
_SCAN = """
%Program = type {ptr, ptr}
%Pointers = type {ptr, ptr, ptr, ptr, ptr, ptr}
define i64 @run(ptr %programs, i64 %program_count, i64 %row_count, ptr %first_carry,
                ptr %first_next, i64 %carry_size, ptr %rows, i64 %row_size, ptr %constant,
                ptr %outputs, i64 %output_size) nounwind {
start:
  %trouble = alloca [2 x double]
  %second_trouble = getelementptr double, ptr %trouble, i64 1
  %take_turns = icmp eq i64 %carry_size, 0
  br label %row
row:
  %done = phi i64 [0, %start], [%done_next, %accepted]
  %carry = phi ptr [%first_carry, %start], [%next, %accepted]
  %next = phi ptr [%first_next, %start], [%after_next, %accepted]
  %sample = phi ptr [%rows, %start], [%next_sample, %accepted]
  %output = phi ptr [%outputs, %start], [%next_output, %accepted]
  %more_rows = icmp ult i64 %done, %row_count
  br i1 %more_rows, label %attempt, label %stop
attempt:
  %k = phi i64 [0, %row], [%next_k, %inaccurate]
  %code_at = getelementptr %Program, ptr %programs, i64 %k, i32 0
  %pointers_at = getelementptr %Program, ptr %programs, i64 %k, i32 1
  %code = load ptr, ptr %code_at
  %pointers = load ptr, ptr %pointers_at
  %with1 = insertvalue %Pointers poison, ptr %carry, 0
  %with2 = insertvalue %Pointers %with1, ptr %sample, 1
  %with3 = insertvalue %Pointers %with2, ptr %constant, 2
  %with4 = insertvalue %Pointers %with3, ptr %next, 3
  %with5 = insertvalue %Pointers %with4, ptr %output, 4
  %with6 = insertvalue %Pointers %with5, ptr %trouble, 5
  store %Pointers %with6, ptr %pointers
  call void %code(ptr %pointers)
  %error = load double, ptr %trouble
  %is_accurate = fcmp ole double %error, 1.0
  br i1 %is_accurate, label %accurate, label %inaccurate
inaccurate:
  %next_k = add i64 %k, 1
  %more_programs = icmp ult i64 %next_k, %program_count
  br i1 %more_programs, label %attempt, label %stop
accurate:
  %needs_python = load double, ptr %second_trouble
  %is_plain = fcmp oeq double %needs_python, 0.0
  br i1 %is_plain, label %accepted, label %stop
accepted:
  %done_next = add i64 %done, 1
  %further = getelementptr i8, ptr %next, i64 %carry_size
  %after_next = select i1 %take_turns, ptr %carry, ptr %further
  %next_sample = getelementptr i8, ptr %sample, i64 %row_size
  %next_output = getelementptr i8, ptr %output, i64 %output_size
  br label %row
stop:
  ret i64 %done
}
"""
_POINTER, _WHOLE = ctypes.c_void_p, ctypes.c_int64
_ScanFunction = ctypes.CFUNCTYPE(
    _WHOLE,
    *(_POINTER, _WHOLE, _WHOLE),
    *(_POINTER, _POINTER, _WHOLE),
    *(_POINTER, _WHOLE, _POINTER),
    *(_POINTER, _WHOLE),
)


class Frame:
    """The array of pointers that a program is called with, and the memory that they point to."""

    def __init__(self, buffers: Sequence[memoryview], memory: Memory) -> None:
        self._arrays: list[NDArray[Any]] = [np.frombuffer(buffer) for buffer in buffers]
        self._arrays += memory.allocate()
        self.pointers = (_POINTER * len(self._arrays))(*(each.ctypes.data for each in self._arrays))
        self.address = ctypes.addressof(self.pointers)


class Program:
    """`run()` reads the function's arguments from the buffers, and leaves its results in them."""

    def __init__(self, function: ca.Function, buffers: Sequence[memoryview]) -> None:
        translation = Translation(function)
        self.buffers, self._memory = buffers, translation.memory
        self.built = llvm.build(translation.text)
        self._frame = self.new_frame()
        # This kind of call keeps Python's lock, which takes longer to release than a small step.
        code = ctypes.PYFUNCTYPE(None)(self.built.address)
        self.run: Callable[[], object] = partial(code, self._frame.pointers)

    def new_frame(self) -> Frame:
        """For a caller that points it elsewhere, or that may run at the same time as another."""
        return Frame(self.buffers, self._memory)


def build_program(function: ca.Function, buffers: Sequence[memoryview]) -> Program | None:
    """None if it has to be interpreted."""
    if not llvm.is_available():
        return None
    try:
        return Program(function, buffers)
    except Unsupported as reason:
        log.info("%s is interpreted: %s", function.name(), reason)
        return None


class Scanner:
    """Goes along rows with the first of its programs that is accurate, up to a row in trouble."""

    def __init__(self, programs: Sequence[Program]) -> None:
        self.programs = programs
        self._built = llvm.build(_SCAN)
        self._scan = _ScanFunction(self._built.address)
        self._frames = [program.new_frame() for program in programs]
        codes = [program.built.address for program in programs]
        self._table = np.column_stack([codes, [frame.address for frame in self._frames]])

    def __call__(
        self, carry: bytes, rows: Array, constant: bytes, outputs: Array, carries: Array | None
    ) -> tuple[int, bytes]:
        """How many rows were done, and the carry after them. The arrays are C-contiguous."""
        pair = np.frombuffer(carry * 2).reshape(2, -1).copy()
        after, carry_size = (pair[1], 0) if carries is None else (carries, len(carry))
        done = self._scan(
            *(self._table.ctypes.data, len(self.programs), len(rows)),
            *(pair.ctypes.data, after.ctypes.data, carry_size),
            *(rows.ctypes.data, rows.itemsize * rows.shape[1], constant),
            *(outputs.ctypes.data, outputs.itemsize * outputs.shape[1]),
        )
        last = pair[done % 2] if carries is None or done == 0 else carries[done - 1]
        return done, last.tobytes()
