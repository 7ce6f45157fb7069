"""The second table of docs/real-rigs.md: rigs that need tables, dead time, friction or angles.

    python -m benchmarks.more_rigs [RIG...]            judges the plant files in examples/
    python -m benchmarks.more_rigs --refit [RIG...]    first makes them anew

Each `make_*` gives the plant of one example. Only `judge_*` scores the data that it left out.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.real_rigs import EXAMPLES, GUESSES
from estimators.arrays import Array
from estimators.calibration.scores import Score, score
from plant_configs.schema.loader import overridden
from plant_configs.schema.table_points import with_tables_freed
from softsense import LogOptions, Plant, fit, identify, load_plant, read_log, replay, save_plant

Columns = dict[str, Array]
Figures = Iterator[tuple[str, Score | float]]

FITTED_SHARE = 0.7
CYCLES = ("cycle_1", "cycle_2", "hwfta", "us06")
EMPS_PUBLISHED = {"M": 95.11, "Fv": 203.50, "Fc": 20.39, "offset": -3.16}
ANALYSER_DELAY = 8  # rows
REFINERY = {"debutanizer": (7, ["butane"]), "sulphur_recovery": (5, ["H2S", "SO2"])}


def columns(path: Path, names: Sequence[str] = (), period: float | None = None) -> Columns:
    """With `time`; the others by `names`, or else by their headings."""
    log = read_log(path, LogOptions(period=period))
    found = {
        column.heading: column.values[:] for column in log.columns if column.values is not None
    }
    if names:
        found = dict(zip(names, found.values(), strict=True))
    return {n: values for n, values in found.items() if n != "Time"} | {"time": log.seconds()[:]}


def part(log: Columns, rows: slice) -> Columns:
    return {name: values[rows] for name, values in log.items()}


def split(log: Columns) -> int:
    return round(FITTED_SHARE * len(log["time"]))


def scored(
    plant: Plant, log: Columns, name: str, truth: Array, first: int = 0, **how: Any
) -> Score:
    """From that row on."""
    run = replay(plant, log, **how)
    found = score(run.value(name)[first:], run.sd(name)[first:], truth[first:])
    assert found
    return found


def fitted_from_known_start(
    guess: Plant, logs: list[Columns], free: list[str], start: dict[str, float]
) -> dict[str, float]:
    """The states start exactly at `start`, or else at their `initial`."""
    known = {f"states.{name}.sd": 0.0 for name in guess.written.states}
    known |= {f"states.{name}.initial": value for name, value in start.items()}
    found = fit(overridden(guess, known), logs, free, starts=1)
    return {name: float(f"{each.value:.5g}") for name, each in found.parameters.items()}


def with_values(plant: Plant, values: dict[str, float]) -> Plant:
    return overridden(plant, {f"parameters.{name}": value for name, value in values.items()})


def cell_log(data: Path, cycle: str) -> tuple[Columns, Array]:
    """What the filter may see, and the true charge: each cycle starts full."""
    log = columns(data / f"cell/{cycle}.mat")
    seen = {name: log[name] for name in ("time", "Current", "Voltage", "Battery_Temp_degC")}
    return seen, 1 + (log["Ah"] - log["Ah"][0]) / 2.995


def make_panasonic_cell(data: Path, cycles: Sequence[str] = CYCLES) -> Plant:
    guess = load_plant(GUESSES / "panasonic_cell.toml")
    constants = [name for name in guess.written.parameters if name != "capacity"]
    freed, free = with_tables_freed(guess, [*constants, "ocv", "R"])
    free = [name for name in free if name not in ("ocv_1", "ocv_2")]
    logs = [cell_log(data, cycle)[0] for cycle in cycles]
    changes = {}
    for name, value in fitted_from_known_start(freed, logs, free, {"soc": 1}).items():
        table, _, point = name.rpartition("_")
        is_point = table in guess.tables
        changes[f"tables.{table}.values.{int(point) - 1}" if is_point else f"parameters.{name}"] = (
            value
        )
    return overridden(guess, changes)


def cell_scores(plant: Plant, data: Path, cycle: str) -> Figures:
    log, truth = cell_log(data, cycle)
    for label, first in (("its start", 0), ("a third in", len(truth) // 3)):
        later = slice(first, None)
        yield f"{cycle} from {label}", scored(plant, part(log, later), "soc", truth[later])


def judge_panasonic_cell(data: Path) -> Figures:
    """The example has seen every cycle, so each is judged by one that is made from the others."""
    for cycle in CYCLES:
        others = [each for each in CYCLES if each != cycle]
        yield from cell_scores(make_panasonic_cell(data, others), data, cycle)


def air_heater_log(data: Path) -> Columns:
    return columns(data / "air_heater/airheater_logfile.txt", ["time", "heater", "T"])


def make_air_heater(data: Path) -> Plant:
    guess, log = load_plant(GUESSES / "air_heater.toml"), air_heater_log(data)
    first_part = part(log, slice(split(log)))
    values = fitted_from_known_start(guess, [first_part], list(guess.parameters), {})
    return with_values(guess, values)


def judge_air_heater(data: Path) -> Figures:
    plant, log = load_plant(EXAMPLES / "air_heater.toml"), air_heater_log(data)
    yield "free run", scored(plant, log, "T", log["T"], split(log), hide="T")
    began = time.process_time()
    make_air_heater(data)
    yield "CPU seconds to fit", time.process_time() - began


def make_emps(data: Path) -> Plant:
    guess = load_plant(GUESSES / "emps.toml")
    return fit(guess, data / "emps/DATA_EMPS.mat", list(EMPS_PUBLISHED), method="filter").plant


def judge_emps(data: Path) -> Figures:
    plant, log = load_plant(EXAMPLES / "emps.toml"), columns(data / "emps/DATA_EMPS_PULSES.mat")
    for name, published in EMPS_PUBLISHED.items():
        yield f"{name} over the benchmark's", plant.parameters[name].value / published
    for label, each in (("ours", plant), ("the benchmark's", with_values(plant, EMPS_PUBLISHED))):
        run = replay(each, log, hide="qm", hide_after=0.01)
        yield f"free run in mm, with {label}", 1000 * run.scores["qm"].rmse


def pendulum_log(data: Path, run: str, wrapped: bool) -> Columns:
    log = columns(data / f"pendulum/{run}.csv")
    return log | {"position": np.angle(np.exp(1j * log["position"]))} if wrapped else log


def make_dfki_pendulum(data: Path, wrapped: bool = True) -> Plant:
    guess = load_plant(GUESSES / "dfki_pendulum.toml")
    if not wrapped:
        sensor = guess.written.measurements["position"].model_dump(exclude_unset=True)
        del sensor["wrap"]
        guess = overridden(guess, {"measurements.position": sensor})
    log = pendulum_log(data, "energy_shaping", wrapped)
    return fit(guess, log, list(guess.parameters), method="filter").plant


def judge_dfki_pendulum(data: Path) -> Figures:
    for label, wrapped in (("wrapped", True), ("unwrapped", False)):
        began = time.process_time()
        plant, log = make_dfki_pendulum(data, wrapped), pendulum_log(data, "sac", wrapped)
        yield f"velocity, {label}", scored(plant, log, "speed", log["velocity"])
        yield f"CPU seconds, {label}", time.process_time() - began
    errors = np.diff(log["position"]) / np.diff(log["time"]) - log["velocity"][1:]
    yield "velocity by differencing", float(np.sqrt(np.mean(errors**2)))


def refinery_log(data: Path, unit: str) -> tuple[Columns, list[str], list[str]]:
    """With the names of its inputs and outputs."""
    count, outputs = REFINERY[unit]
    inputs = [f"u{i}" for i in range(1, count + 1)]
    return columns(data / f"refinery/{unit}.txt", inputs + outputs, period=1), inputs, outputs


def identified(data: Path, unit: str) -> Plant:
    log, inputs, outputs = refinery_log(data, unit)
    return identify(part(log, slice(split(log))), inputs, outputs, name=unit).plant


def make_debutanizer(data: Path) -> Plant:
    return overridden(
        identified(data, "debutanizer"), {"measurements.butane.delay": ANALYSER_DELAY}
    )


def from_inputs_alone(data: Path, unit: str) -> Figures:
    plant, (log, _, outputs) = load_plant(EXAMPLES / f"{unit}.toml"), refinery_log(data, unit)
    for name in outputs:
        yield name, scored(plant, log, name, log[name], split(log), hide=outputs)


def judge_debutanizer(data: Path) -> Figures:
    yield from from_inputs_alone(data, "debutanizer")
    plant, (log, _, _) = (
        load_plant(EXAMPLES / "debutanizer.toml"),
        refinery_log(data, "debutanizer"),
    )
    late = np.append([np.nan] * ANALYSER_DELAY, log["butane"][:-ANALYSER_DELAY])
    found = scored(plant, log | {"butane": late}, "butane", log["butane"], split(log))
    yield "butane, with the late analyser", found


RIGS: dict[str, tuple[Callable[[Path], Plant], Callable[[Path], Figures]]] = {
    "panasonic_cell": (make_panasonic_cell, judge_panasonic_cell),
    "air_heater": (make_air_heater, judge_air_heater),
    "emps": (make_emps, judge_emps),
    "dfki_pendulum": (make_dfki_pendulum, judge_dfki_pendulum),
    "debutanizer": (make_debutanizer, judge_debutanizer),
    "sulphur_recovery": (
        lambda data: identified(data, "sulphur_recovery"),
        lambda data: from_inputs_alone(data, "sulphur_recovery"),
    ),
}


if __name__ == "__main__":
    folder = Path(os.environ.get("SOFTSENSE_RIG_DATA") or sys.exit("set SOFTSENSE_RIG_DATA"))
    chosen = [argument for argument in sys.argv[1:] if argument != "--refit"]
    if not set(chosen) <= RIGS.keys():
        sys.exit(f"the rigs are {', '.join(RIGS)}")
    for rig in chosen or RIGS:
        make, judge = RIGS[rig]
        if "--refit" in sys.argv:
            guess = GUESSES / f"{rig}.toml"
            save_plant(make(folder), EXAMPLES / guess.name, like=guess if guess.exists() else None)
        for label, figure in judge(folder):
            if isinstance(figure, Score):
                print(f"{rig}, {label}: {figure.rmse:.4f} ±{figure.band:.4f} {figure.coverage:.0%}")
            else:
                print(f"{rig}, {label}: {figure:.4f}")
