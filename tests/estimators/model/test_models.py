"""What a plant file can say beyond plain rates, and what `check` makes of it."""

import json
import math

import numpy as np
import pytest
from scipy.linalg import expm

from softsense import Estimator, InputError, Sample, analyse, compare, load_plant, replay, simulate
from tests.plants import plant

HALVING = {"next": "x/2 + u", "initial": 8, "sd": 1, "noise": 1}


def stepped(rig, times, **sample):
    estimator = Estimator(rig)
    state = estimator.initial_state()
    for time in times:
        state, estimate = estimator.step(state, Sample(time, **sample))
    return state, estimate


@pytest.mark.parametrize("times", [(0, 1, 2, 3), (0, 3), (0, 0.1, 0.4, 1.1, 1.9, 2.2, 3.3)])
def test_a_discrete_model_steps_once_a_period_however_it_is_sampled(times):
    state, _ = stepped(plant(overrides={"states.x": HALVING}), times)
    assert (state.mean[0], state.covariance[0, 0]) == pytest.approx(
        (1, 1 + 1 / 4 + 1 / 16 + 1 / 64)
    )


def test_a_discrete_model_is_simulated_as_written():
    rig = plant(overrides={"states.x": HALVING | {"noise": 0}, "period": 0.1})
    assert simulate(rig, 0.3, 0)["x_true"].tolist() == [8, 4, 2, 1]


def test_euler_takes_one_step_a_period():
    rig = plant(overrides={"integrator": "euler", "states.x.initial": 1, "simulation.noise": False})
    assert stepped(rig, (0, 4))[0].mean[0] == pytest.approx(0.9**4)
    assert simulate(rig, 4, 0)["x_true"][-1] == pytest.approx(0.9**4)


def test_parameter_doubt_becomes_process_noise_with_its_correlations():
    covariance = np.array([[0.04, -0.015], [-0.015, 0.01]])
    settings = {
        "states.x": {"rate": "2*gain + 3*tau", "initial": 0, "sd": 0},
        "covariance.parameters": {"names": ["gain", "tau"], "matrix": covariance.tolist()},
        "estimator": {"parameter_noise": True, "trust": 4},
    }
    for times in ((0, 1, 2), (0, 0.5, 0.7, 1.2, 2), (0, 2)):
        variance = stepped(plant(overrides=settings), times)[0].covariance[0, 0]
        assert variance == pytest.approx(2 * np.r_[2, 3] @ covariance @ np.r_[2, 3] / 4)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
@pytest.mark.parametrize("n", [3, 30])
@pytest.mark.slow
def test_states_that_all_drive_each_other_follow_the_matrix_exponential(n, kind):
    own, total = 0.01 + 0.001 * np.arange(n), " + ".join(f"x{i}" for i in range(n))
    states = {
        f"x{i}": {"rate": f"gain - {a}*x{i} + 0.001*total", "initial": i, "sd": 1}
        for i, a in enumerate(own)
    }
    settings = {"states": states, "measurements": {}, "helpers.total": total}
    settings |= {"parameters.gain.fluctuation": 0.5, "estimator.kind": kind}
    state, _ = stepped(plant(overrides=settings), (0, 1))
    whole = expm(np.block([[0.001 - np.diag(own), np.ones((n, 1))], [np.zeros(n + 1)]]))
    Phi, G = whole[:n, :n], whole[:n, n]
    assert state.mean == pytest.approx(Phi @ np.arange(n) + G, rel=1e-7)
    assert state.covariance == pytest.approx(Phi @ Phi.T + 0.25 * np.outer(G, G), rel=1e-7)


def test_a_parameter_with_a_trend_follows_a_ramp_without_lag():
    time = np.arange(3000) / 10
    log = {"time": time, "u": 0 * time, "h": 0.5 - 1e-5 * time**2 / 2 / 0.1}
    trend = {"parameters.Fout.trend": {"sd": 1e-2, "drift": 1e-3}}
    plain, ramped = (
        replay(load_plant("liquid_tank", s), log).value("Fout")[-1] for s in ({}, trend)
    )
    assert 1e-5 * time[-1] - plain > 5e-5
    assert ramped == pytest.approx(1e-5 * time[-1], abs=1e-8)


@pytest.mark.parametrize(("owner", "name"), [("inputs.v1", "v1"), ("measurements.h1", "h1")])
def test_a_bias_is_found(owner, name):
    biased = {f"{owner}.bias": {"sd": 1}, f"simulation.parameters.{name}_bias": 0.6}
    tanks = load_plant("quadruple_tank", biased)
    found = replay(tanks, simulate(tanks, 3000, 0))[-1].values[f"{name}_bias"]
    assert abs(found.value - 0.6) < 3 * found.sd < 0.2


@pytest.mark.parametrize("velocity", [2, -2])
@pytest.mark.slow
def test_a_profile_settles_as_tanks_in_series_do(velocity):
    profile = {"rate": "-x", "velocity": velocity, "inflow": 1, "initial": 0}
    tables = {"states.x": profile, "measurements": {}, "outputs.middle": "at(x, 0.5)"}
    rig = plant(overrides=tables | {"cells": 4, "simulation.cells": 400})
    coarse = [(1 + 1 / 8) ** -i for i in (1, 2, 3, 4)][:: velocity // 2]
    values = stepped(rig, (0, 30))[1].values
    assert [values[f"x_{i}"].value for i in (1, 2, 3, 4)] == pytest.approx(coarse, rel=1e-5)
    assert values["middle"].value == pytest.approx(np.mean(coarse[1:3]), rel=1e-5)
    log = simulate(rig, 2, 0)
    assert log["middle_true"][-1] == pytest.approx(math.exp(-0.25), rel=1e-3)
    first = log["x_1_true" if velocity > 0 else "x_4_true"][-1]
    assert first == pytest.approx(8 * (1 - math.exp(-1 / 8)), rel=1e-3)


def test_an_output_of_readings_alone_needs_no_states():
    power = {"equals": "V * I", "noise": 1, "valid": {"V": [0, 50]}}
    sensors = {"V": {"noise": 0.1}, "I": {"noise": 0.02}}
    rig = plant(overrides={"states": {}, "measurements": sensors, "outputs.P": power})
    result = replay(rig, {"time": [0, 1, 2], "u": [0] * 3, "V": [10, 200, 20], "I": [2, 1, 3]})
    assert result.value("P") == pytest.approx([20, 200, 60], rel=1e-9)
    assert result.sd("P")[0] == pytest.approx(math.hypot(0.2, 0.2, 1), rel=1e-6)
    assert [[alarm.kind for alarm in estimate.alarms] for estimate in result] == [[], ["range"], []]


def test_a_slow_sensor_is_missed_only_when_it_is_overdue():
    tanks = load_plant("quadruple_tank", {"measurements.h2.period": 10})
    log = simulate(tanks, 60, 0)
    assert np.flatnonzero(np.isfinite(log["h2"])).tolist() == list(range(0, 61, 10))
    log["h2"][30] = np.nan
    assert [k for k, e in enumerate(replay(tanks, log)) if e.quality != "good"] == list(
        range(35, 40)
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"states.z": HALVING}, "use one form for all"),
        ({"states.x.next": "x"}, "only one of rate and next"),
        ({"states.x.velocity": 1}, "unknown state 'x'"),
        ({"states.x.velocity": 1, "measurements.x.equals": "x"}, "is a profile; say where"),
        ({"outputs.z": "at(x, 0.5)"}, "unknown profile 'x'"),
        ({"outputs.z": "at(x, 2)"}, "from 0 to 1"),
        ({"states.x.velocity": 1, "measurements": {}, "cells": 300}, "limit of 200"),
        ({"parameters.tau.trend.sd": 1}, "needs estimate = true"),
        ({"measurements.x": {}}, "measurements.x.noise: missing"),
        ({"covariance.process": {"names": ["y"], "matrix": [[1]]}}, "unknown name 'y'"),
        (
            {"covariance.parameters": {"names": ["tau", "gain"], "matrix": [[1, 2], [2, 1]]}},
            "semidef",
        ),
        ({"states": {}, "measurements": {}}, "add a state"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        plant(overrides=settings)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_units_do_not_decide_the_rank(unit):
    states = {
        "x": {"rate": f"-x + z*{unit}", "initial": 0},
        "z": {"rate": "-1e-3*z", "initial": 0},
        "aside": {"rate": "x - aside", "initial": 0},
    }
    found = analyse(plant(overrides={"states": states}))
    assert (found.rank, found.unobservable) == (2, ["aside"])


@pytest.mark.slow
def test_check_and_run_say_when_parameters_outnumber_measurements(lab):
    more = ["--set", "parameters.U.estimate=true", "--set", "parameters.k.estimate=true"]
    found = json.loads(lab.command("check", "heater_mixer", *more, "--json").stdout)
    assert (found["observable"], found["rank"]) == (False, 5)
    assert found["unobservable"] == ["T1", "U", "beta"]
    assert "(3) outnumber measurements (2)" in lab.command("check", "heater_mixer", *more).stdout
    absent = ["--set", f"devices.daq.port={lab.folder / 'tty'}"]
    assert "not observable" in lab.serve("heater_mixer", *more, *absent).output


@pytest.mark.slow
def test_compare_sets_the_kinds_side_by_side(tmp_path):
    result = compare(load_plant("cstr"), ["ekf", "open-loop"], runs=4, error=0.05)
    ekf, model, perturbed, _ = result.rows
    assert ekf.rmse["CA"] == pytest.approx(analyse(load_plant("cstr")).accuracy["CA"], rel=0.15)
    assert ekf.rmse["CA"] < model.rmse["CA"] / 2
    assert (ekf.converged, ekf.coverage) == (4, pytest.approx(0.95, abs=0.02))
    assert perturbed.coverage < ekf.coverage
    result.plot(tmp_path / "kinds.png")
    assert (tmp_path / "kinds.png").read_bytes().startswith(b"\x89PNG")
