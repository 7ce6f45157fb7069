"""Delayed inputs and late sensors, against closed forms and against filters with no delay."""

import numpy as np
import pytest
from scipy.signal import lfilter

from softsense import Estimator, InputError, Sample, analyse, fit, replay, simulate, tune
from tests.plants import plant

RANDOM = np.random.default_rng(0)
TIME = np.arange(60.0)
JITTERED = TIME + RANDOM.uniform(-0.3, 0.3, len(TIME))
U = np.repeat(RANDOM.uniform(-5, 5, 30), 2)
NONE = np.full(len(TIME), np.nan)
KINDS = ["ekf", "ukf", "mhe", "kf", "luenberger", "open-loop"]


def delayed(td=2.3, changes=()):
    rate = {"states.x.rate": "(gain*delay(u, td) - x) / tau", "parameters.td.value": td}
    return plant(overrides=rate | dict(changes))


def response(time, u, td, at):
    """Of the lag from 0, as a sum of step responses. The first input has always been there."""
    began = np.append(time[0], time[1:] + td)
    age = np.maximum(at[:, None] - began, 0)
    return (1 - np.exp(-age / 10)) @ np.diff(u, prepend=0)


def stepped(estimator, samples):
    """Through a saved state at every step."""
    state, rows = estimator.initial_state(), []
    for time, u, *readings in samples:
        sample = Sample(time, {"u": u}, dict(zip(estimator.layout.sensors, readings, strict=True)))
        state, estimate = estimator.step(estimator.restore(state.data), sample)
        rows.append(np.frombuffer(estimate.data))
    return state, np.array(rows)


@pytest.mark.parametrize(
    "time", [TIME, JITTERED, TIME[TIME % 17 < 9]], ids=["even", "jitter", "gaps"]
)
@pytest.mark.parametrize("td", [0, 0.4, 3, 7.75, 100])
def test_any_dead_time_is_exact_however_the_samples_fall(time, td):
    u = U[: len(time)]
    run = replay(delayed(td), {"time": time, "u": u, "x": np.nan * time})
    assert run.value("x") == pytest.approx(response(time, u, td, time), abs=1e-5)


@pytest.mark.parametrize("kind", [*KINDS, "smoother"])
def test_every_kind_gives_what_it_would_with_the_input_shifted_in_the_log(kind):
    smooth = kind == "smoother"
    settings = {} if smooth else {"estimator": {"kind": kind, "poles": 0.5}}
    log = {"time": TIME, "u": U, "x": response(TIME, U, 3, TIME) + 0.1 * np.cos(TIME)}
    shifted = log | {"u": np.append([U[0]] * 3, U[:-3])}
    found = replay(delayed(3, settings), log, smooth=smooth)
    expected = replay(plant(overrides=settings), shifted, smooth=smooth)
    for part in ("value", "sd", "quality"):
        assert found.part(part) == pytest.approx(expected.part(part), rel=1e-9)
    assert (found.part("inputs").ravel() == U).all()


def test_a_discrete_model_gets_the_mean_over_each_period_despite_jitter_and_gaps():
    model = {"states.x": {"next": "0.5*x + delay(u, 2.25)", "initial": 0}}
    u = np.where((TIME > 20) & (TIME < 30), U[20], U)
    kept = (TIME <= 20) | (TIME >= 30)
    time = TIME + (JITTERED - TIME) / 2
    run = replay(plant(overrides=model), {"time": time[kept], "u": u[kept], "x": NONE[kept]})
    arriving = lfilter([0, 0, 0.75, 0.25], 1, u - u[0]) + u[0]
    assert run.value("x") == pytest.approx(lfilter([0, 1], [1, -0.5], arriving)[kept])


def test_a_reading_that_is_not_believed_never_arrives_and_a_bias_does():
    changes = {"outputs.late": "delay(2*u, 0.05)", "time_unit": "min"}
    changes["inputs.u.bias"] = {"value": 1, "sd": 1}
    u = [1, 2, 7000, np.nan, 5, 5, 5, 5]
    run = replay(plant(overrides=changes), {"time": TIME[:8], "u": u, "x": NONE[:8]})
    assert run.value("late").tolist() == [4, 4, 4, 4, 6, 6, 6, 12]


@pytest.mark.parametrize("kind", ["ekf", "mhe"])
def test_steps_through_saved_states_equal_a_run_bit_for_bit(kind):
    late = {"equals": "x", "noise": 0.1, "delay": 4.5}
    estimator = Estimator(delayed(2.3, {"measurements.y": late, "estimator.kind": kind}))
    samples = np.column_stack([JITTERED, U, np.sin(TIME / 9), np.where(TIME % 3, np.nan, 0.2)])
    state, rows = stepped(estimator, samples)
    end, expected = estimator.run(estimator.initial_state(), samples)
    assert (state.data, rows.tobytes()) == (end.data, expected.tobytes())
    with pytest.raises(InputError, match="no saved state"):
        estimator.restore(state.data[:-8])
    for wrong in (1.0, np.nan):
        with pytest.raises(InputError, match="its time"):
            estimator.step(state, Sample(wrong, {"u": 1}, {"y": 0}))


def test_only_the_changes_within_the_dead_time_are_remembered():
    estimator = Estimator(delayed(10), compile="never")
    busy, _ = estimator.run(estimator.initial_state(), np.column_stack([TIME, TIME, NONE]))
    still, _ = estimator.step(busy, Sample(1000))
    assert (len(busy.data) - len(still.data)) / 16 == 10


def test_the_simulator_delays_inputs_and_readings():
    scenario = {"inputs": {"u": {"prbs": [-1, 2], "hold": [1, 6]}}, "noise": False}
    late = {"noise": 1e-12, "delay": 4.6}
    log = simulate(delayed(2.3, {"simulation": scenario, "measurements.x": late}), 59, 0)
    assert log["x_true"] == pytest.approx(response(TIME, log["u"], 2.3, TIME), abs=1e-7)
    assert log["x"] == pytest.approx(response(TIME, log["u"], 2.3, TIME - 4.6), abs=1e-7)

    model = {"states.x": {"next": "delay(u, 2.25)", "initial": 0}, "simulation": scenario}
    log = simulate(plant(overrides=model), 59, 0)
    assert log["x_true"][4:] == pytest.approx(0.75 * log["u"][1:-3] + 0.25 * log["u"][:-4])


@pytest.mark.parametrize(("method", "td"), [("simulation", 1.5), ("filter", 1.5), ("filter", 0)])
def test_fit_finds_a_dead_time_between_the_samples(method, td):
    log = {"time": JITTERED, "u": U, "x": response(JITTERED, U, 2.3, JITTERED)}
    guess = delayed(td, {"parameters.tau": 7, "measurements.x.noise": 0.01})
    found = fit(guess, log, ["td", "tau"], method=method, starts=1).parameters
    assert (found["td"].value, found["tau"].value) == pytest.approx((2.3, 10), abs=2e-3)


def test_check_lists_a_delayed_input_as_one_more():
    found = analyse(delayed())
    assert found.inputs == ["u", "delay(u, td)"]
    assert pytest.approx(np.array([[0, 0.1]])) == found.B


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters.td": 10_001}, "states.x.rate: the dead time td is 10001 s; expected 0 to"),
        ({"parameters.td": -1}, "expected 0 to 10000 periods"),
        ({"parameters.td.estimate": True}, "must be constant, and td is not"),
        ({"outputs.y": "delay(u, x)"}, "must be constant, and x is not"),
        ({"outputs.y": "delay(x, 1)"}, "only inputs can be delayed"),
        ({"outputs.y": "delay(power, 1)", "helpers.power": "u**2"}, r"write out 'u\*\*2' in its"),
        ({"outputs.y": "delay(u, lag)", "helpers.lag": "tau/2"}, "no helper, and lag is one"),
        ({"outputs.y": "delay(delay(u, 1), 1)"}, "inside another"),
        ({"outputs.y": "delay(u)"}, r"write delay\(INPUT, TIME\)"),
        ({"measurements.x.delay": 1e9}, "measurements.x.delay: expected 0 to"),
    ],
)
def test_a_dead_time_that_cannot_be_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        delayed(changes=changes)


def analyser(delay, **more):
    return plant(overrides={"measurements.x.delay": delay} | more)


@pytest.mark.parametrize("delay", [3, 4.5])
def test_a_late_sensor_gives_the_filter_that_has_its_readings_up_to_then(delay):
    """The scalar Kalman filter, and from its last reading a free run."""
    y = 0.3 * np.sin(TIME / 9)
    run = replay(analyser(delay), {"time": TIME, "u": 0 * U, "x": y})

    def coasted(x, P, seconds):
        decay = np.exp(-seconds / 10)
        return decay * x, decay**2 * P + 0.05 * (1 - decay**2)

    x, P, time = 0.0, 1.0, 0.0
    for row in np.flatnonzero(delay <= TIME):
        (x, P), time = coasted(x, P, TIME[row] - delay - time), TIME[row] - delay
        innovation, gain = y[row] - x, P / (P + 0.01)
        x, P = x + gain * innovation, (1 - gain) * P
        now = run[row]
        assert (now.value("x"), now.sd("x") ** 2) == pytest.approx(coasted(x, P, delay), abs=1e-5)
        assert now.sensors["x"].innovation == pytest.approx(innovation, abs=1e-5)
        assert (now.sensors["x"].status, now.quality) == ("fused", "good")
    assert run[0].quality == "coasting"


def test_a_late_sensor_that_fails_or_falls_silent_lowers_the_quality():
    rig = plant(overrides={"measurements.y": {"equals": "x", "noise": 0.1, "delay": 5}})
    y = np.where(TIME < 40, 0.0, np.nan)
    y[[20, 25]] = 3, np.inf
    estimator = Estimator(rig, compile="never")
    _, rows = stepped(estimator, np.column_stack([TIME, 0 * U, 0 * U, y]))
    degraded = np.flatnonzero(rows[:, estimator.layout.estimate["quality"]])
    assert degraded.tolist() == [20, 25, *range(41, 60)]


def test_an_outage_stays_in_its_place_when_an_earlier_reading_comes():
    late, prompt = Estimator(analyser(50), compile="never"), Estimator(plant(), compile="never")
    state = late.resume(late.step(late.initial_state(), Sample(0))[0], 40)
    _, found = late.step(state, Sample(50, {}, {"x": 0.5}))
    state = prompt.resume(prompt.step(prompt.initial_state(), Sample(0, {}, {"x": 0.5}))[0], 40)
    assert found.values == prompt.step(state, Sample(50))[1].values


@pytest.mark.slow
def test_fit_tune_and_scores_take_a_late_reading_at_its_own_time():
    scenario = {"inputs": {"u": {"prbs": [-1, 2], "hold": [5, 20]}}, "noise": False}
    rig = analyser(6, simulation=scenario, **{"measurements.x.noise": 0.01, "states.x.sd": 0})
    log = simulate(rig, 400, 0)
    assert replay(rig, log, hide="x").scores["x"].rmse < 0.012
    assert replay(rig, log, hide="x", hide_after=50).scores["x"].rmse < 0.012
    assert replay(rig, log, smooth=True).scores["x_true"].rmse < 0.012
    assert fit(rig, log, "tau").parameters["tau"].value == pytest.approx(10, abs=0.05)
    assert tune(rig, log).plant.states["x"].noise < 0.005
