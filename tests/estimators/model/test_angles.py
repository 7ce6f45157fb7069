"""A sensor that wraps gives what the same sensor would give unwrapped."""

import math

import numpy as np
import pytest

from softsense import Estimator, Sample, fit, replay, simulate, tune
from tests.plants import plant

WHEEL = {
    "states.angle": {"rate": "x", "initial": 0, "sd": 0.5},
    "measurements": {"angle": {"noise": 0.05}},
    "simulation.inputs.u": {"prbs": [-1, 2], "hold": [10, 30]},
    "states.x.noise": 0.01,
}
WRAP = {"measurements.angle.wrap": math.tau}


def wheel(changes=()):
    return plant(overrides=WHEEL | {"measurements": {"angle": {"noise": 0.05}}} | dict(changes))


@pytest.fixture(scope="module")
def logs():
    return simulate(wheel(), 150, 1), simulate(wheel(WRAP), 150, 1)


def test_the_simulator_wraps_about_zero_or_from_the_sensors_min(logs):
    unwrapped, wrapped = logs
    assert np.ptp(unwrapped["angle"]) > 5 * math.tau
    assert wrapped["angle"] == pytest.approx(np.angle(np.exp(1j * unwrapped["angle"])))
    from_zero = simulate(wheel(WRAP | {"measurements.angle.min": 0}), 150, 1)
    assert from_zero["angle"] == pytest.approx(unwrapped["angle"] % math.tau)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe", "kf", "luenberger", "smoother"])
def test_every_kind_estimates_as_if_unwrapped(logs, kind):
    smooth = kind == "smoother"
    changes = {} if smooth else {"estimator": {"kind": kind, "poles": [0.5, 0.6]}}
    plain = replay(wheel(changes), logs[0], smooth=smooth)
    wrapped = replay(wheel(changes | WRAP), logs[1], smooth=smooth)
    assert wrapped.part("value") == pytest.approx(plain.part("value"), abs=1e-7)
    assert (wrapped.part("quality") == plain.part("quality")).all()


def test_the_ukf_takes_a_formula_that_wraps_too(logs):
    ukf = {"estimator.kind": "ukf"}
    bearing = {"measurements.angle.equals": "atan2(sin(angle), cos(angle))"}
    wrapped = replay(wheel(ukf | WRAP | bearing), logs[1])
    assert wrapped.value("x") == pytest.approx(replay(wheel(ukf), logs[0]).value("x"), abs=1e-7)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe"])
def test_a_start_that_is_unknown_by_whole_turns_takes_the_first_reading(kind):
    estimator = Estimator(
        wheel(WRAP | {"states.angle.sd": 10, "estimator.kind": kind}), compile="never"
    )
    _, estimate = estimator.step(estimator.initial_state(), Sample(0, {}, {"angle": 3.0}))
    assert (estimate.value("angle"), estimate.sd("angle")) == pytest.approx((3, 0.05), rel=1e-3)


def test_a_hidden_one_is_scored_the_short_way_round(logs):
    plain = replay(wheel(), logs[0], hide="angle", hide_after=140).scores["angle"]
    wrapped = replay(wheel(WRAP), logs[1], hide="angle", hide_after=140).scores["angle"]
    assert wrapped.rmse == pytest.approx(plain.rmse)


def test_an_overflow_code_is_no_angle():
    estimator = Estimator(wheel(WRAP), compile="never")
    _, estimate = estimator.step(estimator.initial_state(), Sample(0, {}, {"angle": 9.9e37}))
    assert estimate.sensors["angle"].status == "failed"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["filter", "simulation"])
def test_fit_finds_the_same(logs, method):
    guess = {"parameters.tau": 7, "parameters.gain": 1.3}
    plain = fit(wheel(guess), logs[0], ["tau", "gain"], method=method)
    wrapped = fit(wheel(guess | WRAP), logs[1], ["tau", "gain"], method=method)
    for name, expected in plain.parameters.items():
        assert wrapped.parameters[name].value == pytest.approx(expected.value, rel=1e-3)


@pytest.mark.slow
def test_tune_finds_the_same(logs):
    plain, wrapped = tune(wheel(), logs[0]), tune(wheel(WRAP), logs[1])
    for key, expected in plain.settings.items():
        assert wrapped.settings[key].after == pytest.approx(expected.after, rel=0.02)
