"""Models of the inputs' past, dead times that are found, and the default's choice."""

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from estimators.identification.lag_search import ridge_regression
from plant_configs.schema.loader import overridden
from softsense import InputError, identify, replay, report

ROWS = 1500
RANDOM = np.random.default_rng(0)
U, V, NOISE = RANDOM.normal(size=(3, ROWS))
TAPS = [0] * 6 + [1, 2, -1]
CLEAN = 300 + lfilter(TAPS, 1, U - U[0]) + 0.5 * lfilter(TAPS, 1, V - V[0])
LOG = {"time": 0.1 * np.arange(ROWS), "u": U + 50, "v": V, "y": CLEAN + 0.1 * NOISE}


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def test_ridge_regression_agrees_with_scikit_learn():
    x = np.column_stack([U, V + U, 1e3 * V])
    expected = make_pipeline(StandardScaler(), Ridge(0.3 * ROWS)).fit(x, NOISE + U).predict(x)
    assert ridge_regression(x, NOISE + U, 0.3)(x) == pytest.approx(expected, abs=1e-5)


def test_ridge_finds_the_dead_time_and_its_file_gives_the_response():
    found = identify(LOG, ["u", "v"], ["y"], method="ridge")
    assert found.delay == 6
    assert found.gain[0] == pytest.approx([2, 1], abs=0.03)
    assert found.validation["y"].rmse == pytest.approx(0.1, rel=0.1)
    run = replay(found.plant, LOG, hide="y")
    assert rmse(run.value("y") - CLEAN) < 0.02
    assert run.scores["y"].coverage == pytest.approx(0.95, abs=0.02)


def test_the_default_takes_sparse_results():
    sparse = LOG | {"y": np.where(np.arange(ROWS) % 7, np.nan, LOG["y"])}
    found = identify(sparse, ["u", "v"], ["y"])
    assert (found.method, found.plant.measurements["y"].manual) == ("ridge", True)
    assert rmse(replay(found.plant, sparse).value("y") - CLEAN) < 0.05


def test_sparse_results_correct_a_slow_error_and_not_their_own_noise():
    drift = lfilter([0.1], [1, -0.995], V)
    y = np.where(np.arange(ROWS) % 5, np.nan, U + drift + 0.3 * NOISE)
    log = LOG | {"y": y}
    plant = identify(log, ["u"], ["y"], lags=1).plant
    assert plant.measurements["y"].noise == pytest.approx(0.3, rel=0.3)
    assert rmse(replay(plant, log).value("y") - U - drift) < 0.4 * drift.std()


@pytest.mark.slow
def test_a_late_analyser_gives_the_error_and_band_of_a_forecast_so_far_ahead():
    """Of a first-order error with unit innovations, 3 steps: sqrt(1 + a^2 + a^4)."""
    y = 5 * U + lfilter([1], [1, -0.9], NOISE)
    plant = identify(LOG | {"y": y}, ["u"], ["y"], lags=2).plant
    late = LOG | {"y": np.append([np.nan] * 3, y[:-3])}
    run = replay(overridden(plant, {"measurements.y.delay": 0.3}), late)
    expected = np.sqrt(1 + 0.9**2 + 0.9**4)
    assert (rmse(run.value("y") - y), run.sd("y")[-1]) == pytest.approx([expected] * 2, rel=0.07)


def test_pls_on_lags_agrees_with_scikit_learn():
    found = identify(LOG, ["u", "v"], ["y"], method="pls", order=2, lags=4, delay=5)
    rows = np.maximum(np.arange(ROWS)[:, None] - np.arange(5, 9), 0)
    x = np.hstack([LOG["u"][rows], V[rows]])
    expected = PLSRegression(2).fit(x, LOG["y"]).predict(x)
    assert replay(found.plant, LOG, hide="y").value("y") == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_a_network_on_lags_learns_a_curve_of_the_past(tmp_path):
    y = np.abs(np.append([U[0]] * 2, U[:148]))
    log = {"time": np.arange(150), "u": U[:150], "y": y}
    found = identify(log, ["u"], ["y"], method="nn", order=3, lags=3)
    assert replay(found.plant, log, hide="y").scores["y"].rmse < 0.15 * y.std()
    report(found, tmp_path / "report.html")
    assert "inputs of 0 to 2 steps before" in (tmp_path / "report.html").read_text()


def test_the_default_finds_a_long_dead_time_before_a_slow_lag():
    u = np.repeat(U[:60], 25) - U[0]
    clean = lfilter([0] * 47 + [0.01], [1, -0.99], u)
    log = LOG | {"u": u, "y": clean + 0.01 * NOISE}
    found = identify(log, ["u"], ["y"])
    assert (found.method, found.delay) == ("subspace", 47)
    assert found.gain[0, 0] == pytest.approx(1, rel=0.05)
    assert rmse(replay(found.plant, log, hide="y").value("y") - clean) < 0.05 * clean.std()


@pytest.mark.parametrize("delay", [0, 40])
def test_a_polynomial_model_takes_any_delay(delay):
    b = [0] * delay + [1, 0.5]
    y = lfilter(b, [1, -0.7], U - U[0]) + lfilter([0.01], [1, -0.7], NOISE)
    log = LOG | {"y": y}
    found = identify(log, ["u"], ["y"], method="arx", order=1, degrees={"b": 2}, delay=delay)
    assert found.polynomials[0]["b1"] == pytest.approx(b, abs=0.02)
    assert rmse((replay(found.plant, log, hide="y").value("y") - y)[50:]) < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lags": 501}, "--lags: expected 1 to 500"),
        ({"delay": -1}, "--delay: expected 0 to 9000"),
        ({"method": "arx", "lags": 3}, "arx takes --order"),
        ({"method": "ridge", "order": 3}, "it takes --lags"),
        ({"method": "pls", "delay": 3}, "add --lags"),
    ],
)
def test_what_does_not_go_together_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        identify(LOG, ["u", "v"], ["y"], **arguments)
