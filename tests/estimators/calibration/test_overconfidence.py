"""What `fit` and `tune` must not conclude from a log."""

import json
import time

import numpy as np
import pytest

from softsense import fit, replay, simulate, tune
from softsense.cli import progress
from softsense.reports.verdicts import verdict
from tests.plants import plant

STEPS = {"simulation.inputs.u": {"prbs": [-1, 1], "hold": [20, 60]}}
# x counts the input, as a cell's charge does. Only the true rig's voltage also relaxes.
COUNTER = STEPS | {
    "states.x": {"rate": "u / 500", "initial": 1, "sd": 0.01, "noise": 1e-5},
    "measurements": {"V": {"equals": "3 + gain*x", "noise": 0.002}},
}
RELAXING = {
    "states.v": {"rate": "(0.05*u - v) / 30", "initial": 0},
    "measurements.V.equals": "3 + gain*x + v",
}


@pytest.fixture(scope="module")
def cell_log():
    return simulate(plant(overrides=COUNTER | RELAXING), 1000, 0)


def test_model_error_is_booked_to_a_conserved_quantity_only_if_asked(cell_log):
    cell = plant(overrides=COUNTER)
    held, released = tune(cell, cell_log), tune(cell, cell_log, release=["x"])
    assert held.plant.states["x"].noise == 1e-5 < released.plant.states["x"].noise / 30
    assert any("--release x" in line for line in held.verdict)
    kept, lost = (replay(each.plant, cell_log).scores["x_true"].rmse for each in (held, released))
    assert kept < lost / 2


def test_a_setting_can_be_held():
    log = simulate(plant(), 500, 0)
    wrong = plant(overrides={"states.x.noise": 1, "measurements.x.noise": 1})
    tuned = tune(wrong, log, hold=["measurements.x.noise"]).plant
    assert (tuned.measurements["x"].noise, tuned.states["x"].noise < 0.5) == (1, True)


def test_a_band_is_not_called_honest_on_one_run():
    lines = " ".join(verdict(replay(plant(), simulate(plant(), 500, 0))))
    assert ("of this run" in lines, "honest" in lines) == (True, False)


def test_a_stated_initial_value_is_not_outvoted_silently(cell_log):
    offset = {**cell_log, "V": cell_log["V"] - 0.08}
    found = fit(plant(overrides=COUNTER | {"parameters.tau": 1}), offset, ["tau"])
    assert any(line.startswith("Conflict") and "initial x" in line for line in found.verdict)


def test_an_estimated_parameter_keeps_its_room_to_learn():
    learning = STEPS | {"parameters.gain": {"value": 0.7, "estimate": True, "sd": 0.5}}
    found = fit(plant(overrides=learning), simulate(plant(overrides=STEPS), 2000, 0), ["gain"])
    gain = found.plant.parameters["gain"]
    assert (gain.value, gain.sd) == (pytest.approx(1, abs=0.15), 0.5)


def test_an_offset_near_zero_is_judged_by_its_interval():
    with_offset = STEPS | {"parameters.offset.value": 0, "measurements.x.equals": "x + offset"}
    rig = plant(overrides=with_offset | {"states.x.noise": 0})
    offset = fit(rig, simulate(rig, 1000, 0), ["offset"]).parameters["offset"]
    assert (offset.determined, offset.low < 0 < offset.high < 0.02) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [["H1_true"], ["H1", "--map", "H1=H1_true"], ["H1"]], ids=" ".join
)
def test_a_column_of_truth_is_a_reference_by_either_name(lab, flags):
    lab.command("sim", "tclab", "--duration", 120, "--seed", 1, "--out", "log.csv")
    done = lab.command("tune", "tclab", "log.csv", "--trust-only", "--json", "--reference", *flags)
    found = json.loads(done.stdout)
    assert "H1" in found["scores"][0].keys() & found["scores_before"][0].keys()


def test_replay_says_how_many_readings_it_rejected(lab):
    noise = np.random.default_rng(0).normal(0, 0.05, 60)
    noise[[20, 40]] = 15
    rows = [f"{t},0,0,{23 + e:.3f},{23 - noise[0] * (-1) ** t:.3f}" for t, e in enumerate(noise)]
    (lab.folder / "log.csv").write_text("\n".join(["time,Q1,Q2,T1,T2", *rows]))
    assert "T1: 58 fused, 2 rejected" in lab.command("replay", "tclab", "log.csv").stdout


def test_long_work_says_that_it_goes_on_where_there_is_no_terminal(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.01)
    said = ""
    with progress.progress_bar("Fitting") as report:
        report(0.25)
        while "25%" not in said:
            time.sleep(0.01)
            said += capsys.readouterr().err
    assert said.startswith("Fitting: ")
