"""Whole commands, start-up and files included."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.timing import Rows, fastest
from estimators.arrays import Array
from softsense import Plant, simulate
from softsense.workflows.files import write_csv

SOFTSENSE = [sys.executable, "-m", "softsense"]
# A child inherits its parent's peak memory, so a small process stands in between.
_MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


_SIMULATED, _SHORTEST_CYCLE = 6000, 2000  # periods


def _moving_log(plant: Plant, rows: int) -> dict[str, Array]:
    """The stretch of a simulated run whose end best meets its start, repeated with fresh noise."""
    uneventful = plant.changed(simulation=plant.simulation.changed(events=[]))
    run = simulate(uneventful, _SIMULATED * plant.period, 0)
    states = np.column_stack([run[f"{name}_true"] for name in plant.states])
    scaled = states / states.std(axis=0)

    def mismatches(length: int) -> Array:
        return np.asarray(np.linalg.norm(scaled[length:] - scaled[:-length], axis=1))

    length = min(range(_SHORTEST_CYCLE, _SIMULATED), key=lambda length: mismatches(length).min())
    start = int(mismatches(length).argmin())
    cycle, random = slice(start, start + length), np.random.default_rng(0)
    log: dict[str, Array] = {"time": np.arange(rows, dtype=np.float64) * plant.period}
    log |= {name: np.resize(run[name][cycle], rows) for name in plant.inputs}
    for name, sensor in plant.measurements.items():
        true = np.resize(run[f"{name}_true"][cycle], rows)
        log[name] = (true + sensor.noise * random.normal(size=rows)).round(5)
    return log


def _replayed(plant: Plant, rows: int) -> tuple[float, float]:
    """Seconds and peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        log, out = Path(folder, "log.csv"), Path(folder, "out.csv")
        write_csv(log, _moving_log(plant, rows))
        replay = [*SOFTSENSE, "replay", plant.name, str(log), "--out", str(out)]
        began = time.perf_counter()
        kibibytes = int(subprocess.check_output([sys.executable, "-c", _MEASURED, *replay]))
        return time.perf_counter() - began, kibibytes * 1024 / 1e6


def long_replay() -> Rows:
    problem = peers.heater()
    seconds, peak = _replayed(problem.plant, 10**6)
    longer, larger = _replayed(problem.plant, 10**7)
    _, *columns = _moving_log(problem.plant, 10_001).values()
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
