"""The first table of docs/real-rigs.md, from the logs in the folder SOFTSENSE_RIG_DATA.

    python -m benchmarks.real_rigs            judges what no calibration is needed for
    python -m benchmarks.real_rigs --refit    first makes the examples anew from benchmarks/guesses/

A calibrated example has learnt from all its logs, so only making it shows its left-out figures.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from estimators.calibration.left_out import mean_score
from estimators.calibration.scores import Score
from softsense import LogOptions, calibrate, fit, identify, load_plant, replay, save_plant

GUESSES = Path(__file__).with_name("guesses")
EXAMPLES = GUESSES.parents[1] / "examples"
SECOND_RECORD = LogOptions(period=4, map={"u": "uVal", "y": "yVal"})
FILLED = 1.5  # cm, as a mean over the run; an empty tank is easy to estimate
Scores = Iterator[tuple[str, Score]]


def make_tclab(data: Path) -> Scores:
    guess = GUESSES / "byu_tclab.toml"
    logs = [data / f"tclab/byu_mimo_{run}.txt" for run in ("1s", "3s")]
    free = ["p1", "p2", "sag1", "sag2", "ua", "uc", "tau", "offset"]
    found = calibrate(load_plant(guess), logs, free, reference=["T2"])
    save_plant(found.plant, EXAMPLES / guess.name, like=guess)
    yield "T2 from T1", found.after["T2"]


def make_quadruple_tank(data: Path) -> Scores:
    plant = load_plant(guess := GUESSES / "usp_quadruple_tank.toml")
    logs = sorted(data.glob("quadruple_tank/usp_[0hl]*.tdms"))
    free = [name for name, p in plant.parameters.items() if not (p.variation or p.fluctuation)]
    found = calibrate(plant, logs, free, reference=["h3", "h4"], hide_after=1, folds=len(logs))
    save_plant(found.plant, EXAMPLES / guess.name, like=guess)
    yield from found.after.items()
    filled = [e.after for e in found.left_out if np.nanmean(e.traces[1].reference) > FILLED]
    yield f"the {len(filled)} filled upper tanks", mean_score(filled)


def make_cascaded_tanks(data: Path) -> None:
    plant = load_plant(guess := GUESSES / "cascaded_tanks.toml")
    free = [name for name, p in plant.parameters.items() if not p.estimate and not p.fluctuation]
    log = data / "cascaded_tanks/dataBenchmark.csv"
    found = fit(plant, log, free, keep_initial=True, options=LogOptions(period=4))
    save_plant(found.plant, EXAMPLES / guess.name, like=guess)


def judge_tclab(data: Path) -> Scores:
    log = data / "tclab/byu_mimo_3s.txt"
    yield "T2 from T1, shipped `tclab`", replay(load_plant("tclab"), log, hide=["T2"]).scores["T2"]
    outputs = ["Temperature_1", "Temperature_2"]
    found = identify(data / "tclab/byu_mimo_1s.txt", ["Heater 1", "Heater 2"], outputs)
    for name, score in replay(found.plant, log, hide=outputs).scores.items():
        yield f"T{name[-1]}, identified model of order {found.order} alone", score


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
    makers = [make_tclab, make_quadruple_tank] if "--refit" in sys.argv else []
    if makers:
        make_cascaded_tanks(folder)
    print("| Rig | Estimate | RMSE | 95 % band | Covers | Score |\n|---|---|---|---|---|---|")
    for work in (*makers, judge_tclab, judge_cascaded_tanks):
        rig = work.__name__.partition("_")[2]
        for label, s in work(folder):
            figures = f"{s.rmse:.3f} | ±{s.band:.2f} | {s.coverage:.0%} | {s.interval_score:.2f}"
            print(f"| {rig} | {label} | {figures} |")
