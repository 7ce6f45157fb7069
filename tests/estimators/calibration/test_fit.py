import numpy as np
import pytest
from scipy.stats import linregress

from benchmarks import calibration
from estimators.calibration.fitting_data import FittingData
from estimators.runtime.offline_filter import OfflineFilter
from softsense import InputError, fit, load_plant, simulate, tune
from tests.plants import plant


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("scenario", "runs", "fewest"),
    [
        pytest.param(calibration.CONSTANT, 100, 90, id="constant beta"),
        pytest.param({}, 30, 25, id="beta steps"),
    ],
)
def test_the_intervals_cover_the_truth_and_are_no_wider_than_that_takes(scenario, runs, fewest):
    found = calibration.fitted_intervals(scenario, runs).values()
    assert fewest <= min(each.covering for each in found) < runs
    assert all(1.5 < each.width < 3 for each in found), found


def test_a_drifting_parameter_is_followed_while_the_others_are_fitted():
    true = load_plant("heater_mixer")
    guess = load_plant("heater_mixer", calibration.POOR_START)
    found = fit(guess, simulate(true, 5000, 0), calibration.FREE)
    assert found.method == "filter"
    for name, widest in {"F1": 0.05, "k": 0.03, "U": 0.5}.items():
        fitted, truth = found.parameters[name], true.parameters[name].value
        assert fitted.low < truth < fitted.high < fitted.value + widest * truth
    beta = found.runs()[0].value("beta")
    assert (beta[2400], beta[-1]) == pytest.approx((0.9, 0.7), abs=0.03)


def test_with_white_noise_it_agrees_with_a_straight_line_fit():
    line = plant(overrides={"states.x": {"rate": "gain", "initial": 0, "sd": 1e6}})
    log = simulate(line, 2000, 0)
    found, expected = fit(line, log, ["gain"]), linregress(log["time"], log["x"])
    assert found.parameters["gain"].value == pytest.approx(expected.slope, abs=1e-9)
    assert found.initial[0]["x"] == pytest.approx(expected.intercept, abs=1e-6)
    assert 0.5 < found.parameters["gain"].sd / expected.stderr < 2
    assert found.verdict == [
        "No lack of fit: the residuals are no larger than the sensor noise explains."
    ]


def test_parameters_that_only_appear_together_are_called_undetermined():
    settings = {
        "parameters.twin.value": 2,
        "states.x.rate": "(gain*twin*u - x)/tau",
        "states.x.noise": 0,
    }
    rig = plant(overrides=settings | {"simulation.inputs.u": {"prbs": [0, 1], "hold": [10, 30]}})
    logs = [simulate(rig, 300, seed) for seed in (0, 1)]
    logs[1] = {name: column[50:] for name, column in logs[1].items()}
    found = fit(rig, logs, ["gain", "twin", "tau"])
    assert found.undetermined == ["gain", "twin"]
    assert found.initial[1]["x"] == pytest.approx(logs[1]["x_true"][0], abs=0.1)


def test_a_bound_holds_and_a_wrong_model_lacks_fit():
    log = simulate(plant(overrides={"simulation.inputs.u": 5, "states.x.noise": 0}), 200, 0)
    found = fit(plant(overrides={"parameters.gain": {"value": 0.5, "max": 0.8}}), log, ["gain"])
    assert found.parameters["gain"].value == pytest.approx(0.8)
    assert ("on its bound" in found.verdict[0], found.lack_of_fit.p < 1e-9) == (True, True)
    with pytest.raises(InputError, match="did you mean 'gain'"):
        fit(plant(), log, ["gian"])


@pytest.mark.parametrize("calibrate", [fit, tune])
def test_a_model_that_blows_up_is_refused_at_once(calibrate):
    log = simulate(plant(), 5000, 0)
    with pytest.raises(InputError, match="blows up"):
        calibrate(plant(overrides={"states.x.rate": "1 + exp(50*x^2)", "states.x.initial": 1}), log)


def test_a_discrete_model_is_fitted_across_gaps():
    settings = {
        "states.x": {"next": "gain*x/2 + u", "initial": 0},
        "simulation.parameters.gain": 1.6,
    }
    rig = plant(overrides=settings | {"simulation.inputs.u": {"prbs": [0, 1], "hold": [9, 9]}})
    log = {name: column[::3] for name, column in simulate(rig, 600, 0).items()}
    assert fit(rig, log, ["gain"]).parameters["gain"].value == pytest.approx(1.6, abs=0.01)


@pytest.mark.parametrize("fault", ["pinned at max", "input reads 7000"])
def test_a_fit_leaves_out_what_the_filter_would_refuse(fault):
    truth = {"states.x.noise": 0, "simulation.inputs.u": 5}
    log = simulate(plant(overrides=truth), 200, 0)
    limits = {"inputs.u.min": 0, "inputs.u.max": 10}
    if fault == "pinned at max":
        limits["measurements.x.max"] = 4
        log["x"] = log["x"].clip(max=4)
    else:
        log["u"][50:60] = 7000
    found = fit(plant(overrides=limits | {"parameters.gain.value": 0.5}), log, ["gain"])
    assert found.parameters["gain"].value == pytest.approx(1, abs=0.05)


def test_parameters_with_nearly_the_same_effect_are_said_to_stand_in_for_each_other():
    """Over a fifth of the time constant, a step response shows little but gain / tau."""
    rig = plant(overrides={"parameters.tau": 500, "states.x.noise": 0, "simulation.inputs.u": 100})
    found = fit(rig, simulate(rig, 100, 0), ["gain", "tau"])
    assert found.correlation["gain"]["tau"] > 0.99
    assert "gain and tau can stand in for each other" in " ".join(found.verdict)


def test_a_gap_is_filled_with_blank_rows_that_hold_the_input():
    model = OfflineFilter(plant(overrides={"states.x": {"next": "x/2 + u", "initial": 0}})).model
    time_input_reading = np.array([[0, 1, 0.5], [1, 2, 0.5], [3.9, 3, 0.5]])
    data = FittingData.of(model, time_input_reading)
    assert np.diff(data.times).tolist() == [1, 1, 1, 1]
    assert data.inputs.ravel().tolist() == [1, 2, 2, 2, 3]
    assert data.weights.ravel().tolist() == [10, 10, 0, 0, 10]
