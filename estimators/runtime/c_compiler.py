"""Models as machine code, where there is a C compiler. Without one all works alike, but slower."""

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.runtime.estimator import Estimator
from estimators.runtime.step_size import Native
from plant_configs.schema.tables import Plant

# No fused multiply-add and no fast math, so that the results are the interpreter's.
_FLAGS = (
    "-O3",
    "-funroll-loops",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-shared",
    "-fPIC",
)
_MAX_SOURCE = 3_000_000  # characters; more would take minutes
_KEPT = 100  # libraries

# The C library's own would be calls, which cost more than the rest of a small model.
_INLINED = """
#include <math.h>
static inline double larger(double a, double b) { return a > b || b != b ? a : b; }
static inline double smaller(double a, double b) { return a < b || b != b ? a : b; }
#define fmax larger
#define fmin smaller
"""
_LOOP = """
#include <string.h>
typedef int (*integrator)(const double **, double **, casadi_int *, double *, int);

long long scan(integrator *integrators, long long height, void **room, double *carry,
               const double *rows, long long count, const double *constant, double *outputs,
               double *carries) {
  const double **in = room[0];
  double **out = room[1], *spare = room[4], *now = carry, trouble[2];
  long long done, k;
  for (done = 0; done < count; done++) {
    double *next = now == carry ? spare : carry;
    for (k = 0; k < height; k++) {
      in[0] = now, in[1] = rows + done * %(row)d, in[2] = constant;
      out[0] = next, out[1] = outputs + done * %(output)d, out[2] = trouble;
      if (!integrators[k](in, out, room[2], room[3], 0) && trouble[0] <= 1) break;
    }
    if (k == height || trouble[1]) break;
    now = next;
    if (carries) memcpy(carries + done * %(carry)d, now, sizeof(double) * %(carry)d);
  }
  memmove(carry, now, sizeof(double) * %(carry)d);
  return done;
}
"""

log = logging.getLogger(__name__)


def compiled(plant: Plant) -> Estimator:
    """An Estimator whose step is machine code, if there is a C compiler. That is cached."""
    estimator = Estimator(plant, compile_function)
    estimator.prepare_for(10**9)
    return estimator


def compile_function(function: ca.Function, if_absent: bool) -> Native | None:
    """None if there is no compiler or it fails. SOFTSENSE_CC names one, or is `none`."""
    command = shlex.split(os.environ.get("SOFTSENSE_CC") or "cc")
    if os.name != "posix" or not command or not shutil.which(command[0]):
        return None
    generator = ca.CodeGenerator("model", {"static_aux": True, "inline_aux": True})
    generator.add(function)
    sizes = {"carry": function.nnz_in(0), "row": function.nnz_in(1), "output": function.nnz_out(1)}
    source = _INLINED + generator.dump() + _LOOP % sizes
    key = hashlib.sha256(repr((source, command, _FLAGS, platform.machine())).encode()).hexdigest()
    path = None
    try:
        if not (path := _cache() / f"{key[:32]}.so").exists():
            if not if_absent or len(source) > _MAX_SOURCE:
                return None
            _build(command, source, path)
        return _Library(path, function)
    except (OSError, RuntimeError, subprocess.SubprocessError) as error:
        log.info("the model runs uncompiled: %s", error)
        if path:
            path.unlink(missing_ok=True)
        return None


def _cache() -> Path:
    """Code is loaded from here, so it must be the user's alone."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "softsense"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if (found := folder.stat()).st_uid != os.getuid() or found.st_mode & 0o022:
        raise OSError(f"{folder} can be written by others")
    return folder


def _build(command: list[str], source: str, path: Path) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        (code := Path(folder, "model.c")).write_text(source)
        arguments = [
            *command,
            *_FLAGS,
            str(code),
            "-o",
            str(draft := code.with_suffix(".so")),
            "-lm",
        ]
        subprocess.run(arguments, check=True, capture_output=True, timeout=300)
        draft.replace(path)
    with suppress(OSError):  # another process may be tidying too
        for old in sorted(path.parent.glob("*.so"), key=os.path.getmtime)[:-_KEPT]:
            old.unlink()


class _Library:
    def __init__(self, path: Path, function: ca.Function) -> None:
        library = ctypes.CDLL(str(path))
        self.function = ca.external(function.name(), str(path))
        self.address = ctypes.cast(getattr(library, function.name()), ctypes.c_void_p).value
        own = self.function
        self.needs = (own.sz_arg(), own.sz_res(), own.sz_iw(), own.sz_w(), own.nnz_in(0))
        self._scan, whole, pointer = library.scan, ctypes.c_longlong, ctypes.c_void_p
        self._scan.restype = whole
        self._scan.argtypes = [pointer, whole, pointer, pointer, pointer, whole, *[pointer] * 3]
        self._height = 0

    def scan(
        self,
        finer: Sequence[Native],
        carry: Array,
        rows: Array,
        constant: bytes,
        outputs: Array,
        carries: Array | None,
    ) -> int:
        if self._height != 1 + len(finer):
            integrators = [each for each in (self, *finer) if isinstance(each, _Library)]
            self._room = [
                np.empty(1 + max(n)) for n in zip(*(r.needs for r in integrators), strict=True)
            ]
            self._rooms = (ctypes.c_void_p * 5)(*(room.ctypes.data for room in self._room))
            self._integrators = (ctypes.c_void_p * len(integrators))(
                *(integrator.address for integrator in integrators)
            )
            self._height = len(integrators)
        places = (carry.ctypes.data, rows.ctypes.data, len(rows), constant, outputs.ctypes.data)
        kept = None if carries is None else carries.ctypes.data
        return int(self._scan(self._integrators, self._height, self._rooms, *places, kept))
