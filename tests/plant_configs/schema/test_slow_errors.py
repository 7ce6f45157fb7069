"""`variation` and `correlated_noise`, against closed forms."""

import numpy as np
import pytest

from softsense import InputError, analyse, replay, simulate
from tests.plants import plant

CONSTANT = {"states.x": {"rate": "0", "initial": 0, "sd": 100}, "inputs": {}}
VARYING = {"parameters.gain": {"value": 1, "variation": 0.2, "correlation_time": 50}}
SLOW_SENSOR = {"measurements.x": {"noise": 0.01, "correlated_noise": 1, "correlation_time": 10}}


def sd_after_a_minute(sensor, period):
    time = np.arange(0, 60 + period / 2, period)
    settings = CONSTANT | sensor | {"period": period, "measurements.x.stuck_after": False}
    return replay(plant(overrides=settings), {"time": time, "x": 0 * time}).sd("x")[-1]


def test_logging_faster_does_not_average_a_slow_error_away():
    """The best estimate of a mean under such noise has the variance 2 / (2 + T / tau)."""
    slow, fast = (sd_after_a_minute(SLOW_SENSOR, period) for period in (1, 0.1))
    assert [slow, fast] == pytest.approx([np.sqrt(2 / (2 + 60 / 10))] * 2, rel=0.01)
    white = [sd_after_a_minute({"measurements.x": {"noise": 1}}, period) for period in (1, 0.1)]
    assert white[0] / white[1] > 3


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"integrator": "euler"},
        {"process_noise": "discrete"},
        {"states.x": {"next": "0.9*x + 0.1*gain*u", "initial": 0, "sd": 1}},
    ],
)
def test_a_deviation_that_nothing_shows_keeps_its_sd_however_the_plant_is_stepped(form):
    time = np.arange(300.0)
    run = replay(plant(overrides=VARYING | form), {"time": time, "u": 0 * time, "x": np.sin(time)})
    assert run.sd("gain_deviation")[[0, 50, -1]] == pytest.approx([0.2] * 3, rel=1e-3)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe", "kf"])
def test_each_kind_of_filter_finds_the_gain_of_the_day(kind):
    steady = {"parameters.gain": {"value": 1, "variation": 0.2}, "inputs.u.nominal": 10}
    log = simulate(plant(overrides=steady), 200, 3)
    today = log["gain_deviation_true"]
    assert (np.ptp(today), abs(today[0]) > 0.1) == (0, True)
    run = replay(plant(overrides=steady | SLOW_SENSOR | {"estimator.kind": kind}), log)
    assert run.value("gain_deviation")[-1] == pytest.approx(today[0], abs=0.04)
    assert run.sd("gain_deviation")[-1] < 0.05


@pytest.mark.slow
def test_the_simulator_draws_each_run_anew_and_lets_it_wander():
    varying = plant(overrides=VARYING)
    starts = [simulate(varying, 2, seed)["gain_deviation_true"][0] for seed in range(60)]
    assert np.std(starts) == pytest.approx(0.2, rel=0.25)

    log = simulate(plant(overrides=SLOW_SENSOR), 6000, 0)
    error = log["x"] - log["x_true"]
    assert error.std() == pytest.approx(1, rel=0.12)
    assert np.corrcoef(error[10:], error[:-10])[0, 1] == pytest.approx(np.exp(-1), abs=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"measurements.x.correlated_noise": 1}, "measurements.x.correlation_time: missing"),
        ({"measurements.x.correlation_time": 1}, "measurements.x.correlated_noise: missing"),
        ({"parameters.gain.correlation_time": 1}, "parameters.gain.variation: missing"),
        (VARYING | {"parameters.gain_deviation.value": 1}, "'gain_deviation', which is taken"),
        (VARYING | {"states.x.rate": "delay(u, gain) - x"}, "nor a dead time can vary"),
    ],
)
def test_what_cannot_be_meant_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        plant(overrides=settings)


def test_a_deviation_is_not_meant_to_be_found_so_it_makes_no_plant_unobservable():
    two_of_a_kind = {
        "parameters.gain": {"value": 1, "variation": 0.2},
        "parameters.loss": {"value": 1, "variation": 0.2},
        "states.x.rate": "gain - loss*x",
    }
    found = analyse(plant(overrides=two_of_a_kind))
    assert (found.observable, found.notes) == (True, [])
    assert "observable, rank 1 of 1" in repr(found)
    unread = {"states.z": {"rate": "gain - z", "initial": 1}}
    assert analyse(plant(overrides=two_of_a_kind | unread)).unobservable == ["z"]
