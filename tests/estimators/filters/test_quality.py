"""A wrong estimate never calls itself good: error codes, saturation, bad inputs, lost time."""

import math

import numpy as np
import pytest

from estimators.filters.gating import SETTLING_READINGS
from estimators.runtime.records import STATUSES
from estimators.runtime.runner import MAX_BRIDGED_PERIODS
from softsense import Estimate, Estimator, Sample, compiled, load_plant, replay
from tests.plants import plant
from tests.processes import ROOT

BATH = """
format = 1
name = "bath"
period = 1.0
[inputs]
u = { min = 0, max = 100 }
[states.T]
rate = "(31 - T)/500 + u/5000"
initial = 31
sd = 2
noise = 0.02
[measurements]
T = { noise = 0.1 }
"""
KINDS = {
    "ekf": {},
    "ekf-stationary": {"stationary": True},
    "ukf": {"kind": "ukf"},
    "mhe": {"kind": "mhe", "horizon": 5},
    "kf": {"kind": "kf"},
    "kf-predictor": {"kind": "kf", "stationary": True, "form": "predictor"},
    "luenberger": {"kind": "luenberger", "poles": 0.8},
    "no-gate": {"gate": False},
}
every_kind = pytest.mark.parametrize("settings", KINDS.values(), ids=KINDS)
RESTING = [31.0] * 100


def bath(readings, u=0.0, changes=()):
    count = len(readings)
    log = {"time": np.arange(count), "u": np.broadcast_to(u, count), "T": np.array(readings)}
    return replay(plant(BATH, changes), log)


def relaxing(start, count, u=0.0):
    """The bath's true temperature, in closed form."""
    settled = 31 + u / 10
    return settled + (start - settled) * np.exp(-np.arange(count) / 500)


def noisy(values):
    return values + np.random.default_rng(0).normal(0, 0.1, len(values))


def statuses(result, name="T"):
    return [estimate.sensors[name].status for estimate in result]


def qualities(result):
    return [estimate.quality for estimate in result]


def assert_coasts_at_31(result, start):
    assert set(qualities(result)[start:]) == {"coasting"}
    assert abs(result.value("T")[start:] - 31).max() < 0.2


@pytest.mark.parametrize("code", [-127, -9999, 9.9e37, 0, 85, 850, 3276.7, 6553.5, 32767, -32768])
@pytest.mark.parametrize("before", [RESTING, noisy(np.array(RESTING)), []], ids=len)
def test_an_error_code_fails_and_the_estimate_coasts(before, code):
    result = bath([*before, *[code] * 300])
    if not len(before) and code in (0, 85):  # as a first reading, these pass for a poor guess
        assert result.value("T")[-1] == pytest.approx(code, abs=1)
        return
    assert set(statuses(result)[len(before) + 1 :]) == {"failed"}
    assert_coasts_at_31(result, len(before))


@pytest.mark.parametrize("sd", [0.1, 15.5, 30])
@pytest.mark.parametrize("before", [RESTING, []], ids=len)
def test_minus_127_fails_whatever_the_initial_sd(before, sd):
    result = bath([*before, *[-127] * 50], changes={"states.T.sd": sd})
    assert_coasts_at_31(result, len(before))


@every_kind
@pytest.mark.parametrize("code", [-127, 9.9e37])
def test_every_kind_refuses_a_code_and_takes_the_sensor_back(settings, code):
    result = bath([*RESTING, *[code] * 100, *RESTING], changes={"estimator": settings})
    assert statuses(result)[101:] == ["failed"] * 99 + ["fused"] * 100
    assert qualities(result)[100:] == ["coasting"] * 100 + ["good"] * 100
    assert abs(result.value("T") - 31).max() < 0.01
    assert not any(estimate.alarms for estimate in result)


@pytest.mark.parametrize(
    "pattern",
    [[-127, math.nan], [-127, -9999], [85, -127], [3276.7, 3276.6], [9.9e37, 9.91e37]],
    ids=str,
)
def test_a_code_that_flickers_is_never_fused(pattern):
    assert_coasts_at_31(bath(RESTING + pattern * 200), 100)


def test_two_overflow_codes_from_the_first_sample_on_are_never_fused():
    assert_coasts_at_31(bath([9.9e37, 9.91e37] * 50), 0)


def test_a_code_that_is_reached_in_steps_or_twitches_is_never_fused():
    assert_coasts_at_31(bath([*RESTING, -100, -120, *[-127] * 50, -126.9, *[-127] * 50]), 100)


def test_a_real_jump_is_followed_between_codes():
    readings = np.r_[RESTING, np.round(relaxing(38, 200), 1)]
    readings[101::2] = -127
    result = bath(readings)
    assert "fused" not in statuses(result)[101::2]
    assert abs(result.value("T")[120:] - relaxing(38, 200)[20:]).max() < 0.1


@pytest.mark.parametrize("pattern", [[-127], [-127, 189]], ids=str)
def test_a_code_stays_out_for_days_while_the_covariance_grows_past_it(pattern):
    drifting = plant(BATH, {"states.T.rate": "u/5000", "states.T.noise": 0.2})
    readings = np.r_[RESTING, np.resize(pattern, 5000), 45.0]
    time = np.r_[np.arange(110), 110 + 60 * np.arange(len(readings) - 110)]
    result = replay(drifting, {"time": time, "u": 0 * time, "T": readings})
    assert result.sd("T")[-2] > 100
    assert set(qualities(result)[100:-1]) == {"coasting"}
    assert (result[-1].quality, result.value("T")[-1]) == ("good", pytest.approx(45, abs=0.01))


@every_kind
def test_a_code_stays_failed_across_a_restart(settings):
    rig = plant(BATH, {"estimator": settings, "states.T.sd": 40})
    first, second = Estimator(rig), Estimator(rig)
    rows = np.c_[np.arange(110), np.zeros(110), RESTING + [-127] * 10]
    saved = first.run(first.initial_state(), rows)[0].data
    state = second.resume(second.restore(saved), 5000)
    state, estimate = second.step(state, Sample(5001, {"u": 0}, {"T": -127}))
    assert (estimate.sensors["T"].status, estimate.quality) == ("failed", "coasting")
    assert second.step(state, Sample(5002, {"u": 0}, {"T": 25}))[1].quality == "good"


@every_kind
@pytest.mark.parametrize("size", [7, -7, 60])
def test_every_kind_follows_a_real_jump_on_a_coarse_sensor(settings, size):
    truth = relaxing(31 + size, 500)
    result = bath(np.r_[RESTING, np.round(truth, 1)], changes={"estimator": settings})
    assert abs(result.value("T")[100:] - truth)[60:].max() < 0.15
    assert qualities(result)[-1] == "good"


def test_a_jump_of_7_kelvin_is_followed_even_if_the_reading_then_rests():
    result = bath(RESTING + [38.0] * 50)
    assert statuses(result)[100:] == ["rejected"] * 5 + ["fused"] * 45
    assert result.value("T")[-1] == pytest.approx(38, abs=0.1)


@every_kind
@pytest.mark.parametrize("guess", [-20, 300, 1e5])
def test_a_badly_wrong_initial_guess_converges(settings, guess):
    changes = {"estimator": settings, "states.T.initial": guess, "states.T.sd": 0.5}
    result = bath(noisy(np.full(400, 31.0)), changes=changes)
    assert result.value("T")[-1] == pytest.approx(31, abs=0.2)
    assert statuses(result)[20:].count("fused") > 300


def test_a_guess_that_is_60_kelvin_off_converges_on_a_sensor_at_rest():
    result = bath(RESTING, changes={"states.T.initial": 91, "states.T.sd": 0.5})
    assert result[-1].quality == "good"
    assert result.value("T")[-1] == pytest.approx(31, abs=0.01)


def test_a_static_sensor_is_believed_from_its_first_reading_but_not_when_it_overflows():
    static = {"states": {}, "inputs": {}, "outputs.kPa": "p / 1000", "estimator.gate": False}
    rig = plant(BATH, static | {"measurements": {"p": {"noise": 1e-4}}})
    result = replay(rig, {"time": np.arange(4), "p": np.array([101325, 101325, 9.9e37, 101300])})
    assert statuses(result, "p") == ["fused", "fused", "failed", "fused"]


def test_inside_a_stated_range_a_live_reading_is_followed_however_far():
    readings = np.r_[RESTING, noisy(relaxing(3000, 100))]
    assert_coasts_at_31(bath(readings), 100)
    result = bath(readings, changes={"measurements.T.min": 0, "measurements.T.max": 4000})
    assert result.value("T")[-1] == pytest.approx(readings[-1], abs=0.5)


@every_kind
def test_a_sensor_pinned_at_its_max_is_not_believed(settings):
    heating = relaxing(31, 800, u=100)
    truth = np.r_[heating, relaxing(heating[-1], 800)]
    u = np.repeat([100, 0], 800)
    readings = np.minimum(np.round(truth, 1), 35)
    result = bath(readings, u, {"estimator": settings, "measurements.T.max": 35})
    assert statuses(result) == ["failed" if y == 35 else "fused" for y in readings]
    assert abs(result.value("T") - truth).max() < 0.1


@pytest.mark.parametrize("reading", [30.1, float(np.float32(30.1)), 301 * 0.1])
def test_a_sensor_pinned_at_its_min_is_not_believed_however_it_was_rounded(reading):
    assert set(statuses(bath([reading] * 5, changes={"measurements.T.min": 30.1}))) == {"failed"}


def test_a_reading_at_a_limit_that_the_state_cannot_pass_is_a_measurement():
    empty = {"states.x.min": 0, "measurements.x.min": 0}
    log = {"time": np.arange(50), "u": np.zeros(50), "x": np.zeros(50)}
    assert set(qualities(replay(plant(overrides=empty), log))) == {"good"}


@every_kind
@pytest.mark.parametrize("code", [7000, -127, 9.9e37])
def test_an_input_far_outside_its_range_is_held(settings, code):
    u = np.r_[np.full(50, 40.0), np.full(100, code), np.full(10, 40.0)]
    truth = relaxing(31, 160, u=40)
    result = bath(truth, u, {"estimator": settings})
    assert qualities(result) == ["good"] * 50 + ["degraded"] * 100 + ["good"] * 10
    assert (result[100].held, result[100].inputs) == (["u"], {"u": 40})
    assert abs(result.value("T") - truth).max() < 0.01


@pytest.mark.parametrize(
    ("entry", "used", "held"),
    [
        ({"min": 0, "max": 100}, [-3, 104, 150], [255, -9999]),
        ({"min": 0, "nominal": 40}, [-3, 900], [-127, 7000]),
        ({"max": 100, "nominal": 40}, [-900, 104], [-32768, 7000]),
        ({"nominal": 0.2}, [-9999, 7000], [9.9e37, -9.9e37]),
        ({}, [7000], [9.9e37]),
    ],
    ids=str,
)
def test_which_readings_of_an_input_are_used(entry, used, held):
    estimator = Estimator(plant(BATH, {"inputs.u": entry}))
    for reading in used + held:
        _, estimate = estimator.step(estimator.initial_state(), Sample(0, {"u": reading}))
        expected = entry.get("nominal", 0) if reading in held else reading
        assert (estimate.inputs["u"], bool(estimate.held)) == (expected, reading in held)


@pytest.mark.parametrize("code", [700, 7000, -9999])
def test_a_code_on_an_input_with_no_range_is_not_good_once_the_sensor_disputes_it(code):
    u = np.r_[np.zeros(100), np.full(500, code)]
    result = bath(noisy(np.full(600, 31.0)), u, {"inputs.u": {}})
    disputed = statuses(result).index("rejected")
    reopened = [estimate.notice for estimate in result].index("reopened")
    assert disputed < reopened < 200
    assert "good" not in qualities(result)[reopened:]


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe", "kf"])
def test_after_the_gate_reopens_it_is_degraded_until_readings_agree(kind):
    result = bath(np.r_[RESTING, relaxing(38, 50)], changes={"estimator.kind": kind})
    assert result[104].notice == "reopened"
    settling = ["degraded"] * (SETTLING_READINGS - 1)
    assert qualities(result)[100:116] == ["coasting"] * 5 + settling + ["good"] * 2


def test_the_compiled_step_judges_alike():
    rig = plant(BATH, {"measurements.T.max": 95})
    parts = [[-127] * 9, RESTING, [-9999] * 9, np.round(relaxing(91, 200), 1), [95] * 9, [0] * 9]
    readings = np.concatenate(parts)
    u = np.where(np.arange(len(readings)) % 50 == 20, 7000, 0)
    rows = np.c_[np.arange(len(readings)), u, readings]
    ours, machine = (
        each.run(each.initial_state(), rows) for each in (Estimator(rig), compiled(rig))
    )
    np.testing.assert_allclose(machine[1], ours[1], rtol=1e-9, atol=1e-12)
    found = [Estimate(machine[0].layout, row.tobytes()) for row in machine[1]]
    assert set(statuses(found)) == {"fused", "rejected", "failed"}


COUNTER = {"states.x": {"next": "x + u", "initial": 0, "sd": 1, "noise": 0.001}}


@pytest.mark.parametrize("kind", ["ekf", "mhe"])
def test_a_gap_too_long_to_bridge_raises_an_alarm_and_the_filter_recovers(kind):
    time = np.r_[np.arange(20), 10**7 + np.arange(60)]
    log = {"time": time, "u": np.ones(80), "x": time}
    result = replay(plant(overrides=COUNTER | {"estimator.kind": kind}), log)
    assert [alarm.kind for alarm in result[20].alarms] == ["gap"]
    wrong = abs(result.value("x") - time) > 0.5
    assert wrong[20]
    assert "good" not in np.array(qualities(result))[wrong]
    assert (result[-1].quality, wrong[-1]) == ("good", False)


def test_a_gap_is_bridged_exactly_up_to_the_limit_and_announced_past_it():
    estimator = Estimator(plant(overrides=COUNTER))
    state, _ = estimator.step(estimator.initial_state(), Sample(0, {"u": 1}, {"x": 0}))
    end = MAX_BRIDGED_PERIODS + 1
    _, bridged = estimator.step(state, Sample(end, {}, {"x": end}))
    assert (bridged.quality, bridged.alarms, bridged.values["x"].value) == ("good", [], end)
    _, skipped = estimator.step(state, Sample(end + 1, {}, {"x": end + 1}))
    assert (skipped.quality, skipped.notice) == ("degraded", "gap")


def test_the_smoother_announces_a_gap_too_and_does_not_reach_across_it():
    time = np.r_[np.arange(5), 10_010 + np.arange(30)]
    log = {"time": time, "u": np.ones(35), "x": time}
    result = replay(plant(overrides=COUNTER), log, smooth=True)
    assert result[5].notice == "gap"
    assert result.value("x")[:5] == pytest.approx(time[:5])


def test_a_step_that_no_integrator_gets_right_says_so():
    """Dry friction stops a slider within the first interval, and its force then chatters."""
    friction = {"states.x": {"rate": "-u*x / max(abs(x), 1e-12)", "initial": 0.3, "sd": 0.1}}
    log = {"time": np.arange(13), "u": np.r_[1, np.zeros(12)], "x": np.r_[0.3, np.zeros(12)]}
    result = replay(plant(overrides=friction), log)
    assert [alarm.kind for alarm in result[1].alarms] == ["inaccurate"]
    assert qualities(result) == ["good", *["degraded"] * SETTLING_READINGS, "good", "good"]


@pytest.mark.parametrize(
    ("example", "log"),
    [
        ("usp_quadruple_tank", "quadruple_tank/usp_lqg_disturbance.tdms"),
        ("byu_tclab", "tclab/byu_mimo_3s.txt"),
    ],
)
def test_on_a_healthy_rig_no_sensor_fails_and_no_input_is_held(rig_data, example, log):
    result = replay(load_plant(ROOT / f"examples/{example}.toml"), rig_data / log)
    assert not (result.part("status") == STATUSES.index("failed")).any()
    assert not result.part("held").any()


def test_a_code_in_a_hidden_column_is_not_scored():
    log = {"time": np.arange(100), "u": np.zeros(100), "T": noisy(relaxing(31, 100))}
    log["T"][50] = -9999
    assert replay(plant(BATH), log, hide=["T"]).scores["T"].rmse < 0.2
