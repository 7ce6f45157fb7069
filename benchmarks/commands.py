"""Whole commands, start-up and files included."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import tomlkit

import plant_configs
from benchmarks import peers
from benchmarks.moving_log import moving_log
from benchmarks.timing import Rows, fastest
from softsense import Plant
from softsense.workflows.files import write_csv

SOFTSENSE = [sys.executable, "-m", "softsense"]
# A child inherits its parent's peak memory, so a small process stands in between.
_MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_FIRST_STEP = """
import sys, time
from softsense import Estimator, Sample, load_plant
began = time.perf_counter()
estimator = Estimator(load_plant(sys.argv[1]))
estimator.step(estimator.initial_state(), Sample(0.0))
print(time.perf_counter() - began)
"""


def _replayed(plant: Plant, rows: int) -> tuple[float, float]:
    """Seconds and peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        log, out = Path(folder, "log.csv"), Path(folder, "out.csv")
        write_csv(log, moving_log(plant, rows))
        replay = [*SOFTSENSE, "replay", plant.name, str(log), "--out", str(out)]
        began = time.perf_counter()
        kibibytes = int(subprocess.check_output([sys.executable, "-c", _MEASURED, *replay]))
        return time.perf_counter() - began, kibibytes * 1024 / 1e6


def long_replay() -> Rows:
    problem = peers.heater()
    seconds, peak = _replayed(problem.plant, 10**6)
    longer, larger = _replayed(problem.plant, 10**7)
    _, *columns = moving_log(problem.plant, 10_001).values()
    table, inputs = np.column_stack(columns), len(problem.plant.inputs)
    rows = np.hstack([table[:-1, :inputs], table[1:, inputs:]])  # each input acts a row later
    theirs = 100 * fastest({"bare": partial(peers.with_filterpy(problem), rows)})["bare"]
    work, ratio = "`replay` of a million-row CSV", theirs / seconds
    yield (
        work,
        "10x FilterPy's bare steps",
        f"{ratio:.1f}x ({seconds:.1f} against {theirs:.0f} s)",
        ratio >= 10,
    )
    yield work, "under 500 MB", f"{peak:.0f} MB", peak < 500
    work, growth = "The same with ten million rows", longer / seconds
    yield work, "linear in time", f"{growth:.1f}x the time ({longer:.0f} s)", growth < 11
    yield work, "under 400 MB", f"{larger:.0f} MB", larger < 400


def _seconds_to_first_step(path: Path) -> float:
    return float(subprocess.check_output([sys.executable, "-c", _FIRST_STEP, path]))


def first_step() -> Rows:
    """Nothing is cached, so each new process is as slow as after a change to the file."""
    heater = Path(plant_configs.__file__).with_name("heater_mixer.toml")
    with tempfile.TemporaryDirectory() as folder:
        chain = Path(folder, "chain.toml")
        chain.write_text(tomlkit.dumps(peers.chain_file(20)))
        for states, path, limit in ((4, heater, 0.3), (20, chain, 2)):
            seconds = min(_seconds_to_first_step(path) for _ in range(5))
            work = f"From a plant file to its first step, {states} states"
            yield work, f"under {limit} s", f"{seconds:.2f} s", seconds < limit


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
