"""Rates that jump, against closed forms."""

import numpy as np
import pytest

from estimators.filters.for_plant import build_filter
from estimators.model.integration import IMPLICIT
from estimators.runtime.runner import Runner
from softsense import Estimator, Sample, fit, replay, simulate
from tests.plants import plant

TIME = np.arange(12.0)


def block(friction="gain*sign(v)", speed=4.3, **changes):
    """A unit mass, pushed by u against dry friction."""
    states = {
        "x": {"rate": "v", "initial": 0, "sd": 1e-3},
        "v": {"rate": f"u - {friction}", "initial": speed, "sd": 1e-3},
    }
    return plant(overrides={"states": states} | changes)


def coasting(rig, u=0.0):
    """The states at TIME with no reading, and the integrators that it took."""
    runner = Runner(build_filter(rig))
    samples = np.column_stack([TIME, np.full(len(TIME), u), np.full(len(TIME), np.nan)])
    estimates = np.empty((len(TIME), runner.layout.estimate["misfit"].stop))
    runner.run(runner.initial, samples, estimates)
    assert not estimates[:, runner.layout.estimate["notice"]].any()
    assert not set(runner.step_size._kernels) & set(IMPLICIT)
    return estimates[:, runner.layout.estimate["value"]].T


@pytest.mark.parametrize("friction", ["sign(v)", "where(v > 0, 1, -1)", "(sign(v) - sign(-v))/2"])
def test_friction_stops_a_pushed_block_and_holds_it_without_an_implicit_solver(friction):
    moving = np.minimum(TIME, 4.3 / 0.6)
    x, v = coasting(block(friction), u=0.4)
    assert v == pytest.approx(4.3 - 0.6 * moving, abs=1e-9)
    assert x == pytest.approx(4.3 * moving - 0.3 * moving**2, abs=1e-4)


def test_a_stronger_push_turns_it_round():
    turn = 4.3 / 3
    _, v = coasting(block(), u=-2.0)
    assert v == pytest.approx(np.where(turn > TIME, 4.3 - 3 * TIME, turn - TIME), abs=1e-9)


def test_the_simulator_stops_it_too():
    log = simulate(block(**{"inputs.u.nominal": 0.4}), 11, 0)
    assert log["v_true"] == pytest.approx(np.maximum(4.3 - 0.6 * TIME, 0), abs=1e-4)


def test_a_thermostat_slides_along_its_set_point():
    (x,) = coasting(plant(overrides={"states.x.rate": "(where(x < 2, 5, 0) - x) / tau"}))
    assert x == pytest.approx(np.minimum(5 * (1 - np.exp(-TIME / 10)), 2), abs=1e-3)


def test_a_staircase_is_climbed():
    """x' = 1 + floor(x) reaches n at the nth harmonic number."""
    stairs = {"rate": "(1 + floor(x))/5", "initial": 0, "sd": 1e-3}
    (x,) = coasting(plant(overrides={"states.x": stairs}))
    reached = 5 * np.cumsum([0, *(1 / np.arange(1, 9))])
    assert x == pytest.approx(np.interp(TIME, reached, np.arange(9)), abs=1e-3)


def test_a_gap_of_a_day_at_rest_is_crossed():
    rig = block("sign(v) - v", **{"inputs.u.nominal": 0.4}, speed=1)
    estimator = Estimator(rig, compile="never")
    state, _ = estimator.step(estimator.initial_state(), Sample(0))
    _, estimate = estimator.step(state, Sample(86_400))
    assert estimate.notice is None
    assert estimate.value("v") == pytest.approx(0, abs=1e-4)


def test_a_choice_may_be_undefined_where_it_is_not_chosen():
    changes = {
        "states.x.rate": "where(u > 0, -x/u, 0) + where(x > 1, log(x - 1), 0)",
        "states.y": {"rate": "0", "initial": 0},
        "measurements.x.equals": "x + where(u > 0, (x + y)/u, 0)",
    }
    run = replay(plant(overrides=changes), {"time": TIME, "u": 0 * TIME, "x": 0 * TIME + 0.5})
    assert (run[-1].resets, run[-1].quality) == (0, "good")
    assert run.value("x")[-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe"])
def test_a_filter_that_takes_the_block_to_be_at_rest_still_sees_it_move(kind):
    changes = {"states.v.sd": 5, "estimator.kind": kind, "parameters.gain": 0.2}
    position = 4.3 * TIME - 0.1 * TIME**2
    run = replay(block(speed=0, **changes), {"time": TIME, "u": 0 * TIME, "x": position})
    assert run.value("v")[-1] == pytest.approx(4.3 - 0.2 * 11, abs=0.05)


def test_fit_finds_where_a_switch_stands():
    """x rises at 1 up to 4.3, and from there at 0.25."""
    rising = {"rate": "where(x < gain, 1, 0.25)", "initial": 0, "sd": 0}
    log = {"time": TIME, "u": 0 * TIME, "x": np.minimum(TIME, 4.3 + (TIME - 4.3) / 4)}
    found = fit(plant(overrides={"states.x": rising, "parameters.gain": 2}), log, "gain", starts=1)
    assert found.parameters["gain"].value == pytest.approx(4.3, abs=1e-6)


def test_each_new_form_becomes_machine_code_that_agrees_with_the_interpreter():
    friction = "sign(v) + where(x > 3, atan2(v, x), 0) + floor(x)/20 + interp(v, [0, 1], [0, 0.1])"
    rig = block(f"({friction})", **{"measurements.x.wrap": 2.0})
    samples = np.column_stack([TIME, np.cos(TIME), np.sin(TIME)])
    interpreted, compiled = Estimator(rig, compile="never"), Estimator(rig)
    assert compiled._runner.step_size.kernel(compiled._runner.step_size.integrators[0]).program
    ours, theirs = (each.run(each.initial_state(), samples)[1] for each in (compiled, interpreted))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
