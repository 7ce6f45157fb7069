"""A newcomer's model of the real cell. It errs by tens of millivolts, which must not mislead."""

import numpy as np
import pytest

from benchmarks.more_rigs import cell_log, part
from softsense import LogOptions, fit, replay, save_plant, tune
from tests.plants import plant

TWO_RC_PAIRS = """
format = 1
name = "cell"
period = 1.0
[parameters]
R0 = { value = 0.03, min = 0 }
R1 = { value = 0.015, min = 0 }
R2 = { value = 0.03, min = 0 }
[inputs]
Current = {}
[tables.ocv]
x = [0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1]
values = [2.582, 3.258, 3.332, 3.462, 3.545, 3.602, 3.666, 3.77, 3.86, 3.946, 4.054, 4.094, 4.17]
[states]
soc = { rate = "Current / (3600*2.995)", initial = 1, sd = 0.01, noise = 1e-5 }
V1 = { rate = "(R1*Current - V1) / 20", initial = 0, sd = 0.001, noise = 0.001 }
V2 = { rate = "(R2*Current - V2) / 400", initial = 0, sd = 0.001, noise = 0.001 }
[measurements]
Voltage = { equals = "interp(soc, ocv) + R0*Current + V1 + V2", noise = 0.01, stuck_after = false }
"""
pytestmark = pytest.mark.slow


@pytest.fixture
def log(rig_data):
    """Every tenth row."""
    seen, truth = cell_log(rig_data, "hwfta")
    return part(seen | {"soc_true": truth}, slice(None, None, 10))


def test_tune_keeps_the_models_error_off_the_charge_and_claims_no_band(log):
    found = tune(plant(TWO_RC_PAIRS), log, hold="V1")
    assert (found.plant.states["soc"].noise, found.plant.states["V1"].noise) == (1e-5, 0.001)
    assert found.plant.states["V2"].noise != 0.001
    (before,), (after,) = found.runs_before(), found.runs()
    assert after.scores["soc_true"].rmse < 1.2 * before.scores["soc_true"].rmse
    verdict = " ".join(found.verdict)
    assert "honest" not in verdict
    assert "cannot show that a band holds on another run" in verdict


def test_the_ekf_finds_a_full_cell_from_a_vague_start(log):
    vague = plant(TWO_RC_PAIRS, {"states.soc.initial": 0.7, "states.soc.sd": 0.3})
    run = replay(vague, part(log, slice(3000)))
    assert abs(run.value("soc")[0] - 1) < 2 * run.sd("soc")[0] < 0.03
    assert run.scores["soc_true"].coverage > 0.85


def test_fit_holds_to_a_known_initial_charge_and_says_that_the_readings_ask_for_another(log):
    found = fit(plant(TWO_RC_PAIRS), log, ["R0", "R1", "R2"])
    assert found.initial[0]["soc"] == pytest.approx(1, abs=0.01)
    assert any(line.startswith("Conflict") and "initial soc" in line for line in found.verdict)


def test_the_true_charge_is_a_reference_under_either_name(log):
    by_column = tune(plant(TWO_RC_PAIRS), log, reference="soc_true")
    mapped = LogOptions(map={"soc": "soc_true"})
    by_state = tune(plant(TWO_RC_PAIRS), log, reference="soc", options=mapped)
    assert by_column.settings == by_state.settings


def test_replay_shows_how_many_readings_it_rejected(lab, log):
    cell = plant(TWO_RC_PAIRS)
    run = replay(cell, log)
    rejected = sum(run[row].sensors["Voltage"].status == "rejected" for row in range(len(run)))
    assert rejected
    save_plant(cell, lab.folder / "cell.toml")
    table = np.column_stack(list(log.values()))
    np.savetxt(lab.folder / "cycle.csv", table, delimiter=",", header=",".join(log), comments="")
    assert f" {rejected} rejected" in lab.command("replay", "cell.toml", "cycle.csv").stdout
