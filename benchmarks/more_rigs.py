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
from numpy.lib.stride_tricks import sliding_window_view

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
ANALYSER_DELAY, BASELINE_LAGS = 8, 25  # rows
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


def rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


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


def slow_discharge(data: Path) -> tuple[Columns, Array]:
    """Down to where the drive cycles end, in so many rows that it weighs as a quarter of one."""
    log, truth = cell_log(data, "c20_ocv")
    end = log["time"][np.argmax(truth < 0.09)]
    times = np.arange(log["time"][0], end, 3.0)
    resampled = {name: np.interp(times, log["time"], values) for name, values in log.items()}
    return resampled, np.interp(times, log["time"], truth)


def make_panasonic_cell(data: Path, cycles: Sequence[str] = CYCLES) -> Plant:
    """The slow discharge holds the model to lighter loads than the cycles have."""
    guess = load_plant(GUESSES / "panasonic_cell.toml")
    usual_day = {f"parameters.{name}.variation": 0.0 for name in ("wear", "R_factor")}
    usual_day |= {"measurements.Voltage.correlated_noise": 0, "measurements.Voltage.bias.sd": 1e-6}
    free = ["fast", "slow", "tau_slow", "depletion", "warming", "ocv", "R"]
    freed, free = with_tables_freed(overridden(guess, usual_day), free)
    free = [name for name in free if name not in ("ocv_1", "ocv_2")]
    logs = [cell_log(data, cycle)[0] for cycle in cycles] + [slow_discharge(data)[0]]
    changes = {}
    for name, value in fitted_from_known_start(freed, logs, free, {"soc": 1, "lag": 0}).items():
        table, _, point = name.rpartition("_")
        if table in guess.tables:
            changes[f"tables.{table}.values.{int(point) - 1}"] = value
        else:
            changes[f"parameters.{name}"] = value
    return overridden(guess, changes)


def cell_left_out(data: Path, cycle: str) -> Figures:
    """The example has seen every cycle, so each is judged by a plant made from the others."""
    plant = make_panasonic_cell(data, [each for each in CYCLES if each != cycle])
    log, truth = cell_log(data, cycle)
    for label, first in (("its start", 0), ("a third in", len(truth) // 3)):
        later = slice(first, None)
        yield f"{cycle} from {label}", scored(plant, part(log, later), "soc", truth[later])
    slow, slow_truth = cell_log(data, "c20_ocv")
    falling = slice(slow_truth.argmin(), 0, -1)
    looked_up = np.interp(log["Voltage"], slow["Voltage"][falling], slow_truth[falling])
    yield f"{cycle}, the voltage looked up in the slow discharge", rms(looked_up - truth)


def judge_panasonic_cell(data: Path) -> Figures:
    for cycle in CYCLES:
        yield from cell_left_out(data, cycle)


def air_heater_log(data: Path) -> Columns:
    return columns(data / "air_heater/airheater_logfile.txt", ["time", "heater", "T"])


def make_air_heater(data: Path, without: Sequence[str] = ()) -> Plant:
    """The parameters that it is to be `without` are zero."""
    guess = with_values(load_plant(GUESSES / "air_heater.toml"), dict.fromkeys(without, 0))
    log, free = air_heater_log(data), [name for name in guess.parameters if name not in without]
    values = fitted_from_known_start(guess, [part(log, slice(split(log)))], free, {})
    return with_values(guess, values)


def judge_air_heater(data: Path) -> Figures:
    plant, log = load_plant(EXAMPLES / "air_heater.toml"), air_heater_log(data)
    plants = {
        "free run": plant,
        "without the wall": make_air_heater(data, ["to_wall"]),
        "without the wall or a dead time": make_air_heater(data, ["to_wall", "td"]),
    }
    for label, each in plants.items():
        yield label, scored(each, log, "T", log["T"], split(log), hide="T")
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
    yield "velocity by differencing", rms(errors)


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


def plain_ridge(log: Columns, inputs: list[str], output: str) -> float:
    """The RMSE of a baseline: 25 lags of each input, and a penalty of 0.1."""
    X = np.hstack([sliding_window_view(log[name], BASELINE_LAGS) for name in inputs])
    y, first = log[output][BASELINE_LAGS - 1 :], split(log) - BASELINE_LAGS + 1
    X, y = X - X[:first].mean(axis=0), y - y[:first].mean()
    b = np.linalg.solve(X[:first].T @ X[:first] + 0.1 * np.eye(X.shape[1]), X[:first].T @ y[:first])
    return rms(X[first:] @ b - y[first:])


def from_inputs_alone(data: Path, unit: str) -> Figures:
    log, inputs, outputs = refinery_log(data, unit)
    plant = load_plant(EXAMPLES / f"{unit}.toml")
    for name in outputs:
        yield name, scored(plant, log, name, log[name], split(log), hide=outputs)
        yield f"{name}, plain ridge", plain_ridge(log, inputs, name)


def judge_debutanizer(data: Path) -> Figures:
    yield from from_inputs_alone(data, "debutanizer")
    log, _, _ = refinery_log(data, "debutanizer")
    plant = load_plant(EXAMPLES / "debutanizer.toml")
    late = np.append([np.nan] * ANALYSER_DELAY, log["butane"][:-ANALYSER_DELAY])
    found = scored(plant, log | {"butane": late}, "butane", log["butane"], split(log))
    yield "butane, with the late analyser", found
    yield "butane, its last result held", rms((late - log["butane"])[split(log) :])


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
