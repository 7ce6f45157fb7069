"""Stories on a simulated clock: break a sensor or the plant, watch, and mend it."""

import numpy as np
import pytest

from estimators.model.transition import DRIFT_PERIODS
from softsense import Estimator, Sample, load_plant, replay, simulate
from tests.plants import plant


def story(events, duration=1500, **changes):
    heater = load_plant("heater_mixer", {"simulation.events": events} | changes)
    log = simulate(heater, duration, seed=2)
    return log, replay(heater, log)


def statuses(result, name="T2"):
    return [estimate.sensors[name].status for estimate in result]


def alarms(result, kind):
    return [k for k, estimate in enumerate(result) if any(a.kind == kind for a in estimate.alarms)]


def test_a_spike_is_rejected_and_moves_nothing():
    log, result = story([{"at": 800, "fault": "spike", "on": "T2", "size": 20}])
    assert statuses(result)[799:802] == ["fused", "rejected", "fused"]
    assert [result[k].quality for k in (799, 800, 801)] == ["good", "degraded", "good"]
    assert abs(result.value("T2") - log["T2_true"])[800] < 0.15


def test_a_stuck_sensor_is_failed_and_taken_back():
    _, result = story([{"at": 800, "fault": "stuck", "on": "T2", "duration": 100}])
    assert set(statuses(result)[831:900]) == {"failed"}
    assert set(statuses(result)[:800] + statuses(result)[910:]) == {"fused"}


def test_a_coarse_sensor_at_rest_is_not_called_stuck():
    time = np.arange(2000.0)
    log = {"time": time, "u": np.full(2000, 5.0), "x": np.round(5 * (1 - np.exp(-time / 10)), 1)}
    assert set(statuses(replay(plant(), log), "x")) == {"fused"}


def test_a_reading_outside_the_sensors_range_fails():
    estimator = Estimator(plant(overrides={"measurements.x.max": 1}))
    _, estimate = estimator.step(estimator.initial_state(), Sample(0, {}, {"x": 1.5}))
    assert (estimate.sensors["x"].status, estimate.quality) == ("failed", "coasting")


@pytest.mark.parametrize("jump", [{"T2": 330}, {"h2": 0.55}, {"T1": 360}, {"beta": 0.1}], ids=str)
def test_after_a_real_jump_the_gate_lets_good_data_in_again(jump):
    log, result = story([{"at": 800, "set": jump}])
    assert {estimate.quality for estimate in list(result)[1100:]} == {"good"}
    assert statuses(result).count("rejected") + statuses(result, "h2").count("rejected") <= 20
    assert abs(result.value("T1") - log["T1_true"])[-1] < 0.6


def test_an_input_that_cannot_be_read_is_held_and_flagged():
    estimator = Estimator(plant())
    state, _ = estimator.step(estimator.initial_state(), Sample(0, {"u": 0.3}, {"x": 0}))
    _, estimate = estimator.step(state, Sample(1, {}, {"x": 0}, failed=["u"]))
    assert (estimate.inputs, estimate.held, estimate.quality) == ({"u": 0.3}, ["u"], "degraded")


def test_a_model_that_no_longer_fits_raises_an_alarm_until_it_fits_again():
    clogged = [{"at": 800, "set": {"k": 4.5e-5}}, {"at": 1400, "set": {"k": 5.4e-5}}]
    raised = alarms(story(clogged, 2500)[1], "misfit")
    assert 800 < raised[0] < 1000
    assert 1400 < raised[-1] < 2000


@pytest.mark.parametrize("duration", [2000, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_healthy_plant_raises_no_alarm_and_fails_no_sensor(duration):
    _, result = story([], duration)
    assert not any(estimate.alarms for estimate in result)
    assert set(statuses(result) + statuses(result, "h2")) == {"fused"}


def test_a_limit_on_a_parameter_shows_a_fault():
    fouling = [{"at": 800, "set": {"beta": 0.5}}]
    raised = alarms(story(fouling, **{"parameters.beta.alarm.below": 0.6})[1], "limit")
    assert 800 < min(k for k in raised if k > 100) < 1100
    assert raised[-1] == 1500


@pytest.mark.slow
def test_a_parameter_that_cannot_be_seen_neither_drifts_nor_gains_endless_variance():
    heater_off = {"simulation.inputs.I1": 0, "parameters.beta.drift": 0.01}
    _, result = story([], 30_000, **heater_off)
    assert np.ptp(result.value("beta")) < 1e-9
    assert result.sd("beta")[-1] == pytest.approx(np.hypot(0.2, 0.01 * DRIFT_PERIODS**0.5))


def test_a_numerical_failure_resets_the_filter_and_is_counted():
    estimator = Estimator(plant(overrides={"states.x.rate": "u * x^2", "states.x.initial": 1}))
    state, _ = estimator.step(estimator.initial_state(), Sample(0, {"u": 5}, {"x": 1}))
    state, estimate = estimator.step(state, Sample(1, {"u": 0}, {"x": 1}))
    assert (estimate.resets, estimate.quality, estimate.alarms[0].kind) == (1, "degraded", "reset")
    _, estimate = estimator.step(state, Sample(2, {"u": 0}, {"x": 1}))
    assert (estimate.resets, estimate.quality, estimate.alarms) == (1, "good", [])


def test_resuming_keeps_the_parameter_and_widens_the_states():
    heater = load_plant("heater_mixer")
    estimator, log = Estimator(heater), simulate(heater, 900, 0)
    rows = np.column_stack([log[name] for name in ("time", "I1", "I2", "h2", "T2")])
    before, _ = estimator.run(estimator.initial_state(), rows)
    after = estimator.resume(before, 1300)
    assert after.mean[3] == before.mean[3]
    assert after.covariance[3, 3] == pytest.approx(before.covariance[3, 3] + 400 * 1e-3**2)
    assert after.covariance[0, 0] > 5**2


def test_a_missing_sensor_is_told_from_a_failed_one():
    estimator = Estimator(load_plant("quadruple_tank"))
    start = estimator.initial_state()
    _, estimate = estimator.step(start, Sample(0, measurements={"h1": 12}))
    assert (estimate.sensors["h2"].status, estimate.quality) == ("missing", "degraded")
    _, estimate = estimator.step(start, Sample(0, failed=["h1"]))
    assert [sensor.status for sensor in estimate.sensors.values()] == ["failed", "missing"]
    assert estimate.quality == "coasting"


@pytest.mark.parametrize(("sides", "reopens"), [([1] * 8, True), ([1, -1] * 4, False)])
def test_only_rejections_on_one_side_reopen_the_gate(sides, reopens):
    estimator = Estimator(plant())
    state, notices = estimator.initial_state(), []
    settled = np.random.default_rng(0).normal(0, 0.1, 20)
    outliers = np.array(sides) * np.linspace(2, 2.5, len(sides))
    for time, reading in enumerate([*settled, *outliers]):
        state, estimate = estimator.step(state, Sample(time, {"u": 0}, {"x": reading}))
        notices.append(estimate.notice)
    assert ("reopened" in notices) == reopens
