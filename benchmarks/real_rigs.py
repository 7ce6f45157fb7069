"""The figures of docs/real-rigs.md, from the logs in the folder SOFTSENSE_RIG_DATA.

    python -m benchmarks.real_rigs            judges the plant files in examples/
    python -m benchmarks.real_rigs --refit    first makes them anew from benchmarks/guesses/

Only `judge_*` opens a judging run.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from estimators.calibration.scores import Score
from plant_configs.schema.loader import overridden
from softsense import (
    LogOptions,
    Plant,
    fit,
    identify,
    load_plant,
    read_log,
    replay,
    save_plant,
    tune,
)

GUESSES = Path(__file__).with_name("guesses")
EXAMPLES = GUESSES.parents[1] / "examples"
TANK_FITTING = ("0716_14h16_steps", "0717_15h10_sine", "hinf_step", "hinf_sine")
TANK_JUDGING = ("lqg_step", "hinf_disturbance")
UPPER = ["h3", "h4"]
SECOND_RECORD = LogOptions(period=4, map={"u": "uVal", "y": "yVal"})
Scores = Iterator[tuple[str, Score]]


def calibrated(
    plant: Plant, logs: list[Path], part: list[Any], free: list[str], **tuning: Any
) -> Plant:
    """Noise tuned on a model's own fitting data is too small for any other run.

    So it is tuned with parameters that were fitted to only a `part` of the logs. The tanks'
    heads are kept, as that part has no full upper tank to show them.
    """
    final = fit(plant, logs, free, starts=1).plant
    partial = fit(final, part, [name for name in free if name not in ("o3", "o4")], starts=1).plant
    tuned = tune(partial, logs, **tuning).plant
    settings = tuned.written.model_dump(exclude_unset=True)
    changes = {"states": settings["states"], "measurements": settings["measurements"]}
    changes |= {
        f"parameters.{n}.fluctuation": p.fluctuation
        for n, p in tuned.parameters.items()
        if p.fluctuation
    }
    changes |= {f"parameters.{n}.drift": p.drift for n, p in tuned.parameters.items() if p.drift}
    return overridden(final, changes)


def refit(data: Path) -> None:
    for name in ("byu_tclab", "cascaded_tanks", "usp_quadruple_tank"):
        plant = load_plant(guess := GUESSES / f"{name}.toml")
        free = [n for n, p in plant.parameters.items() if not p.estimate and not p.fluctuation]
        if name == "byu_tclab":
            read = read_log(log := data / "tclab/byu_mimo_1s.txt")
            beginning = {column.name: column.values[:400] for column in read.columns}
            plant = calibrated(plant, [log], [beginning], free, reference=["T2"])
        elif name == "cascaded_tanks":
            log = data / "cascaded_tanks/dataBenchmark.csv"
            options = LogOptions(period=4)
            plant = fit(plant, log, free, keep_initial=True, options=options).plant
        else:
            logs = [data / f"quadruple_tank/usp_{run}.tdms" for run in TANK_FITTING]
            plant = calibrated(plant, logs, logs[1::2], free, reference=UPPER, hide_after=1)
        save_plant(plant, EXAMPLES / guess.name, like=guess)


def judge_tclab(data: Path) -> Scores:
    plant = load_plant(EXAMPLES / "byu_tclab.toml")
    log = data / "tclab/byu_mimo_3s.txt"
    yield "T2 from T1", replay(plant, log, hide=["T2"]).scores["T2"]
    alone = replay(plant, log, hide=["T1", "T2"]).scores
    yield from ((f"{name}, the model alone", score) for name, score in alone.items())
    yield "T2 from T1, shipped `tclab`", replay(load_plant("tclab"), log, hide=["T2"]).scores["T2"]
    outputs = ["Temperature_1", "Temperature_2"]
    found = identify(data / "tclab/byu_mimo_1s.txt", ["Heater 1", "Heater 2"], outputs)
    for name, score in replay(found.plant, log, hide=outputs).scores.items():
        yield f"T{name[-1]}, identified model of order {found.order} alone", score


def judge_quadruple_tank(data: Path) -> Scores:
    plant = load_plant(EXAMPLES / "usp_quadruple_tank.toml")
    for run in TANK_JUDGING:
        log = read_log(data / f"quadruple_tank/usp_{run}.tdms")
        for start, seconds in (("known", 1), ("unknown", None)):
            for name, score in replay(plant, log, hide=UPPER, hide_after=seconds).scores.items():
                yield f"{run}, {name}, start {start}", score


def judge_cascaded_tanks(data: Path) -> Scores:
    log = data / "cascaded_tanks/dataBenchmark.csv"
    plant = load_plant(EXAMPLES / "cascaded_tanks.toml")
    yield "free run", replay(plant, log, hide=["y"], options=SECOND_RECORD).scores["y"]
    found = identify(
        log, ["u"], ["y"], options=LogOptions(period=4, map={"u": "uEst", "y": "yEst"})
    )
    linear = replay(found.plant, log, hide=["y"], options=SECOND_RECORD).scores["y"]
    yield f"free run, identified linear model of order {found.order}", linear


if __name__ == "__main__":
    folder = Path(os.environ.get("SOFTSENSE_RIG_DATA") or sys.exit("set SOFTSENSE_RIG_DATA"))
    if "--refit" in sys.argv:
        refit(folder)
    print("| Rig | Estimate | RMSE | 95 % band | Covers |\n|---|---|---|---|---|")
    for judge in (judge_tclab, judge_quadruple_tank, judge_cascaded_tanks):
        for label, s in judge(folder):
            rig = judge.__name__.removeprefix("judge_")
            print(f"| {rig} | {label} | {s.rmse:.3f} | ±{s.band:.2f} | {s.coverage:.0%} |")
