"""Whole commands, start-up and files included."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks import peers
from benchmarks.filters import logged
from benchmarks.timing import Rows, fastest
from softsense.workflows.files import write_csv

SOFTSENSE = [sys.executable, "-m", "softsense"]
# A child inherits its parent's peak memory, so a small process stands in between.
_MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def long_replay() -> Rows:
    """The cache of compiled models starts empty."""
    problem, found = peers.heater(), []
    with tempfile.TemporaryDirectory() as folder:
        log, out = Path(folder, "log.csv"), Path(folder, "out.csv")
        for count in (10**6, 10**7):
            table, rows = logged(problem.plant, count)
            write_csv(
                log, dict(zip(("time", "I1", "I2", "h2", "T2"), table.round(5).T, strict=True))
            )
            command = [
                sys.executable,
                "-c",
                _MEASURED,
                *SOFTSENSE,
                "replay",
                "heater_mixer",
                str(log),
                "--out",
                str(out),
            ]
            environment = os.environ | {"XDG_CACHE_HOME": f"{folder}/{count}"}
            began = time.perf_counter()
            peak = int(subprocess.check_output(command, env=environment)) * 1024 / 1e6
            found.append((time.perf_counter() - began, peak))
    (seconds, peak), (longer, larger) = found
    theirs = 100 * fastest({"bare": partial(peers.with_filterpy(problem), rows[:10_000])})["bare"]
    work, ratio = "`replay` of a million-row CSV", theirs / seconds
    yield (
        work,
        "10x FilterPy's bare steps",
        f"{ratio:.1f}x ({seconds:.1f} against {theirs:.0f} s)",
        ratio >= 10,
    )
    yield work, "under 500 MB", f"{peak:.0f} MB", peak < 500
    growth = longer / seconds, larger / peak
    yield (
        "The same at ten times the size",
        "linear",
        "{:.1f}x the time, {:.1f}x the memory".format(*growth),
        max(growth) < 11,
    )


def help_page() -> Rows:
    commands = {"help": [*SOFTSENSE, "--help"], "numpy": [sys.executable, "-c", "import numpy"]}
    took = fastest(
        {name: partial(subprocess.check_output, line) for name, line in commands.items()}
    )
    ratio = took["help"] / took["numpy"]
    yield (
        "`softsense --help`",
        "at most 2x importing NumPy",
        f"{ratio:.2f}x ({took['help']:.2f} s)",
        ratio <= 2,
    )
