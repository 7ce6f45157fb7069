"""A rig with a table, a choice, friction, dead time, an angle and a late sensor, in each command.

Its log is made here, by SciPy, from equations that are written a second time.
"""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from softsense import calibrate, fit, replay, simulate, tune
from tests.plants import plant

TURNTABLE = """
format = 1
name = "turntable"
period = 0.5
[parameters]
td = 1.3
friction = 0.2
brake = 0.3
[inputs]
u = { nominal = 2, min = 0, max = 4 }
[tables.drive]
x = [0, 2, 4]
values = [0.1, 0.8, 1.9]
[helpers]
torque = "interp(delay(u, td), drive) - friction*sign(speed) - where(speed > 2, brake, 0)"
[states]
angle = { rate = "speed", initial = 0, sd = 0.1 }
speed = { rate = "torque - speed/2", initial = 1, sd = 0.1, noise = 0.002 }
[measurements]
angle = { noise = 0.02, wrap = 6.283185307179586 }
tacho = { equals = "atan(speed)", noise = 0.01, delay = 2.2 }
[simulation]
noise = false
inputs.u = { prbs = [1, 4], hold = [4, 12] }
"""
GUESS = {"parameters.td": 0.6, "parameters.friction": 0.35, "parameters.brake": 0.15}
TRUE = {"td": 1.3, "friction": 0.2, "brake": 0.3}
pytestmark = pytest.mark.slow


def true_motion(time, u):
    """Angle and speed by time. The inputs must neither stop it nor hold it at the brake."""

    def rates(now, state):
        arrived = u[max(np.searchsorted(time, now - 1.3, "right") - 1, 0)]
        drive = np.interp(arrived, [0, 2, 4], [0.1, 0.8, 1.9])
        return state[1], drive - 0.2 * np.sign(state[1]) - 0.3 * (state[1] > 2) - state[1] / 2

    span = 0, time[-1]
    return solve_ivp(rates, span, [0, 1], max_step=1, rtol=1e-9, atol=1e-9, dense_output=True).sol


@pytest.fixture(scope="module")
def log():
    random, time = np.random.default_rng(0), np.arange(0, 160, 0.5)
    u = np.repeat(random.choice([1, 2, 2.5, 3.8, 4], 20), 16)
    motion = true_motion(time, u)
    (angle, speed), (_, earlier) = motion(time), motion(np.maximum(time - 2.2, 0))
    return {
        "time": time,
        "u": u,
        "angle": np.angle(np.exp(1j * random.normal(angle, 0.02))),
        "tacho": random.normal(np.arctan(earlier), 0.01),
        "speed_true": speed,
    }


def test_the_simulator_plays_it():
    played = simulate(plant(TURNTABLE, {"measurements.tacho.noise": 1e-9}), 40, 0)
    time = played["time"]
    motion = true_motion(time, played["u"])
    assert played["speed_true"] == pytest.approx(motion(time)[1], abs=1e-4)
    assert played["tacho"] == pytest.approx(np.arctan(motion((time - 2.2).clip(0))[1]), abs=1e-4)
    assert abs(played["angle"]).max() <= math.pi


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe", "open-loop", "smoother"])
def test_each_nonlinear_kind_follows_it(log, kind):
    smooth = kind == "smoother"
    rig = plant(TURNTABLE, {} if smooth else {"estimator.kind": kind})
    run = replay(rig, {name: values[:100] for name, values in log.items()}, smooth=smooth)
    assert run.scores["speed_true"].rmse < 0.01
    assert run.scores["speed_true"].coverage > 0.85


@pytest.mark.parametrize("kind", ["kf", "luenberger"])
def test_a_linear_kind_is_exact_between_the_corners(kind):
    """About u = 1.5, the speed follows (0.35 u - 0.1) / (s + 1/2), delayed."""
    point = {"u": 1.5, "speed": 0.85, "angle": 0}
    settings = {"kind": kind, "poles": 0.5, "operating_point": point}
    time = np.arange(0, 30, 0.5)
    u = np.repeat([1.2, 1.9, 1.0], 20)
    log = {"time": time, "u": u, "angle": np.nan * u, "tacho": np.nan * u}
    run = replay(plant(TURNTABLE, {"estimator": settings}), log)
    assert run.value("speed") == pytest.approx(true_motion(time, u)(time)[1], abs=1e-6)


@pytest.mark.parametrize("method", ["simulation", "filter"])
def test_fit_finds_its_parameters(log, method):
    found = fit(plant(TURNTABLE, GUESS), log, list(TRUE), method=method).parameters
    assert {name: each.value for name, each in found.items()} == pytest.approx(TRUE, rel=0.02)


def test_tune_finds_its_noise(log):
    wrong = {"measurements.angle.noise": 0.1, "measurements.tacho.noise": 0.05}
    sensors = tune(plant(TURNTABLE, wrong), log).plant.measurements
    assert (sensors["angle"].noise, sensors["tacho"].noise) == pytest.approx((0.02, 0.01), rel=0.15)


def test_calibrate_finds_its_parameters_and_its_noise(log):
    guess = plant(TURNTABLE, GUESS)
    found = calibrate(guess, log, list(TRUE), reference="speed_true", folds=2)
    values = {name: found.plant.parameters[name].value for name in TRUE}
    assert values == pytest.approx(TRUE, rel=0.05)
    tuned_noise = found.plant.measurements["angle"].noise / found.widening
    assert tuned_noise == pytest.approx(0.02, rel=0.3)
    assert found.widening < 1.4  # the model is right, so only two blocks' allowance is needed
    (left_out,) = found.after.values()
    assert left_out.rmse < 0.02
