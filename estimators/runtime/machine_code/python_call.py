"""A step as a built-in function of Python, from bytes to bytes.

By way of ctypes, a lock and shared buffers, calling a small step takes twice as long as running it.
This uses only Python's stable C interface. Python's own lock is held throughout.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from string import Template

import numpy as np

from estimators.runtime.machine_code import llvm
from estimators.runtime.machine_code.program import Program

PlainStep = Callable[[bytes, bytes], tuple[bytes, bytes] | tuple[()]]
"""(carry, row) -> carry, output; or nothing, for trouble or for bytes of the wrong size"""

_PYTHON_FUNCTIONS = {
    "PyTuple_GetItem": "ptr (ptr, i64)",
    "PyTuple_New": "ptr (i64)",
    "PyTuple_Pack": "ptr (i64, ...)",
    "PyBytes_Size": "i64 (ptr)",
    "PyBytes_AsString": "ptr (ptr)",
    "PyBytes_FromStringAndSize": "ptr (ptr, i64)",
    "PyErr_Clear": "void ()",
    "Py_DecRef": "void (ptr)",
}
_STEP = """
%Context = type {ptr, ptr, i64, i64, i64}
%Pointers = type {ptr, ptr, ptr, ptr, ptr, ptr}
define ptr @run(ptr %self, ptr %arguments, i64 %count) nounwind {
start:
  %trouble = alloca [2 x double]
  %packed_context = call $PyTuple_GetItem(ptr %self, i64 0)
  %context_at = call $PyBytes_AsString(ptr %packed_context)
  %context = load %Context, ptr %context_at
  %code = extractvalue %Context %context, 0
  %pointers = extractvalue %Context %context, 1
  %carry_size = extractvalue %Context %context, 2
  %row_size = extractvalue %Context %context, 3
  %output_size = extractvalue %Context %context, 4
  %has_two = icmp eq i64 %count, 2
  br i1 %has_two, label %measure, label %nothing
measure:
  %both = load [2 x ptr], ptr %arguments
  %carry = extractvalue [2 x ptr] %both, 0
  %row = extractvalue [2 x ptr] %both, 1
  %carry_has = call $PyBytes_Size(ptr %carry)
  %row_has = call $PyBytes_Size(ptr %row)
  %carry_fits = icmp eq i64 %carry_has, %carry_size
  %row_fits = icmp eq i64 %row_has, %row_size
  %both_fit = and i1 %carry_fits, %row_fits
  br i1 %both_fit, label %allocate, label %nothing
allocate:
  %next = call $PyBytes_FromStringAndSize(ptr null, i64 %carry_size)
  %output = call $PyBytes_FromStringAndSize(ptr null, i64 %output_size)
  %has_next = icmp ne ptr %next, null
  %has_output = icmp ne ptr %output, null
  %has_both = and i1 %has_next, %has_output
  br i1 %has_both, label %step, label %discard
step:
  %carry_at = call $PyBytes_AsString(ptr %carry)
  %row_at = call $PyBytes_AsString(ptr %row)
  %next_at = call $PyBytes_AsString(ptr %next)
  %output_at = call $PyBytes_AsString(ptr %output)
  %with0 = load %Pointers, ptr %pointers
  %with1 = insertvalue %Pointers %with0, ptr %carry_at, 0
  %with2 = insertvalue %Pointers %with1, ptr %row_at, 1
  %with3 = insertvalue %Pointers %with2, ptr %next_at, 3
  %with4 = insertvalue %Pointers %with3, ptr %output_at, 4
  %with5 = insertvalue %Pointers %with4, ptr %trouble, 5
  store %Pointers %with5, ptr %pointers
  call void %code(ptr %pointers)
  %troubles = load [2 x double], ptr %trouble
  %error = extractvalue [2 x double] %troubles, 0
  %needs_python = extractvalue [2 x double] %troubles, 1
  %is_accurate = fcmp ole double %error, 1.0
  %is_plain = fcmp oeq double %needs_python, 0.0
  %is_done = and i1 %is_accurate, %is_plain
  br i1 %is_done, label %done, label %discard
done:
  %pair = call $PyTuple_Pack(i64 2, ptr %next, ptr %output)
  call $Py_DecRef(ptr %next)
  call $Py_DecRef(ptr %output)
  ret ptr %pair
discard:
  call $Py_DecRef(ptr %next)
  call $Py_DecRef(ptr %output)
  br label %nothing
nothing:
  call $PyErr_Clear()
  %empty = call $PyTuple_New(i64 0)
  ret ptr %empty
}
"""
_METH_FASTCALL = 0x80


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("code", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def plain_step(program: Program) -> PlainStep:
    """For (carry, row, constant) -> carry, output, trouble. The constant is the program's own."""
    carry, row, _, _, output, _ = program.buffers
    frame = program.new_frame()
    sizes = [buffer.nbytes for buffer in (carry, row, output)]
    context = np.array([program.built.address, frame.address, *sizes], np.uint64).tobytes()
    thing = ctypes.py_object
    prototype = ctypes.PYFUNCTYPE(thing, ctypes.c_void_p, thing, ctypes.c_void_p)
    new_function = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
    step: PlainStep = new_function(_definition(), (context, frame, program.built), None)
    return step


@cache
def _definition() -> int:
    """Its address. It is never freed, as Python looks at it until the last function is gone."""
    calls = {}
    for name, signature in _PYTHON_FUNCTIONS.items():
        address = ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value
        calls[name] = f"{signature} inttoptr (i64 {address} to ptr)"
    built = llvm.build(Template(_STEP).substitute(calls))
    definition = _MethodDefinition(b"plain_step", built.address, _METH_FASTCALL, None)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((definition, built)))
    return ctypes.addressof(definition)
