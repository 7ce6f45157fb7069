"""The EKF against closed forms, a plain NumPy filter, and the heater-mixer's known figures."""

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import lsq_linear

from estimators.filters.bounds import first_pivot, project, two_pivots
from softsense import Estimator, InputError, Sample, load_plant, replay, simulate
from tests.plants import plant


def heater_rates(x, u):
    T1, h2, T2, beta = x
    Q = 7.979 * u[0] + 0.989 * u[0] ** 2 - 0.0073 * u[0] ** 3
    F1, F2 = 1.5e-5, (3.9 + 27 * u[1] - 0.71 * u[1] ** 2 + 0.0093 * u[1] ** 3) / 6e7
    area, wall = math.pi * 0.05**2, 139.5 * 2 * math.pi * 0.05 * h2 * (T2 - 298.15)
    return np.array(
        [
            F1 / 1.75e-3 * (303.15 - T1) + beta * Q / (1.75e-3 * 4.182e6),
            (F1 + F2 - 5.4e-5 * np.sqrt(h2 - 0.1)) / area,
            (F1 * (T1 - T2) + F2 * (303.15 - T2) - wall / 4.182e6) / (h2 * area),
            0,
        ]
    )


def runge_kutta(x, u, h):
    k1 = heater_rates(x, u)
    k2 = heater_rates(x + h / 2 * k1, u)
    k3 = heater_rates(x + h / 2 * k2, u)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + heater_rates(x + h * k3, u))


def test_it_agrees_with_a_plain_numpy_ekf():
    heater = load_plant("heater_mixer", {"process_noise": "discrete"})
    log = simulate(heater, 600, seed=3)
    log["h2"][5::7] = log["T2"][3::5] = np.nan
    ours = replay(heater, log)
    x, P = np.array([320, 0.35, 313, 0.8]), np.diag([5, 0.05, 5, 0.2]) ** 2
    for k in range(len(ours)):
        if k:
            u = log["I1"][k - 1], log["I2"][k - 1]
            # Complex steps give the Jacobian to full precision.
            Phi = np.array([runge_kutta(x + 1e-30j * e, u, 1).imag / 1e-30 for e in np.eye(4)]).T
            x, P = runge_kutta(x, u, 1), Phi @ P @ Phi.T + np.diag([0.01, 2e-4, 0.01, 1e-3]) ** 2
        y = np.array([log["h2"][k], log["T2"][k]])
        H, R = np.eye(4)[1:3][~np.isnan(y)], np.diag(np.array([0.005, 0.1])[~np.isnan(y)] ** 2)
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + K @ (y[~np.isnan(y)] - H @ x), (np.eye(4) - K @ H) @ P
        np.testing.assert_allclose(ours.part("value")[k, :4], x, rtol=0, atol=1e-9)
        np.testing.assert_allclose(ours.part("sd")[k, :4], np.sqrt(np.diag(P)), rtol=0, atol=1e-9)


def test_the_heater_mixer_meets_its_accuracy():
    """On one run; test_published.py holds twenty to tighter limits."""
    heater = load_plant("heater_mixer")
    log = simulate(heater, 5000, 0)
    result, settled = replay(heater, log), log["time"] % 2500 >= 600
    errors = {name: (result.value(name) - log[f"{name}_true"])[settled] for name in ("T1", "beta")}
    assert np.sqrt(np.mean(np.square(errors["T1"]))) < 0.2
    assert np.sqrt(np.mean(np.square(errors["beta"]))) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heater_mixer", "quadruple_tank"])
def test_the_bands_cover_the_truth_when_the_noise_is_as_stated(name):
    matched = load_plant(name, {"simulation.drift": True, "simulation.events": []})
    runs = [replay(matched, simulate(matched, 5000, seed)).scores for seed in range(20)]
    for quantity in runs[0]:
        assert 0.92 <= np.mean([scores[quantity].coverage for scores in runs]) <= 0.98, quantity


def test_the_heater_mixer_settles_where_the_balances_say():
    estimator = Estimator(load_plant("heater_mixer", ["parameters.beta=0.9"]))
    state, _ = estimator.step(estimator.initial_state(), Sample(0))
    state, _ = estimator.step(state, Sample(20_000))
    assert state.mean[:3] == pytest.approx([327.49, 0.35665, 314.29], rel=2e-5)


@pytest.mark.slow
def test_any_parameter_can_be_estimated():
    changes = {"parameters.beta.estimate": False, "parameters.beta": 0.9, "parameters.U.sd": 50}
    changes |= {
        "parameters.U.estimate": True,
        "simulation.events": [],
        "simulation.parameters.U": 190,
    }
    heater = load_plant("heater_mixer", changes)
    assert replay(heater, simulate(heater, 3000, 0)).value("U")[-1] == pytest.approx(190, abs=5)


@pytest.mark.parametrize("tau", [1e-3, 0.05, 0.4, 10])
@pytest.mark.parametrize("start", [0, 5], ids=["at rest", "moving"])
@pytest.mark.slow
def test_prediction_is_accurate_however_stiff_the_plant_and_uneven_the_time(tau, start):
    lagging = {"rate": f"(x - lag) / {tau}", "initial": 0, "sd": 1}
    estimator = Estimator(
        plant(overrides={"states.lag": lagging, "states.x.noise": 0, "states.x.initial": start})
    )
    state = estimator.initial_state()
    for time in (0, 1, 1.3, 1.3, 2.3, 9):
        state, _ = estimator.step(state, Sample(time))
        Phi = expm(np.array([[-0.1, 0], [1 / tau, -1 / tau]]) * time)
        np.testing.assert_allclose(state.mean, Phi @ [start, 0], atol=2e-5)
        np.testing.assert_allclose(state.covariance, Phi @ Phi.T, atol=2e-4)


def test_variance_grows_with_time_in_the_plants_own_unit():
    estimator = Estimator(plant(overrides={"states.x.rate": "u", "time_unit": "min"}))
    state = estimator.initial_state()
    for time in (0, 7, 60, 240):
        state, estimate = estimator.step(state, Sample(time, {"u": 2}))
    assert (estimate.values["x"].value, estimate.values["x"].sd) == pytest.approx((8, 1.04**0.5))


def test_an_output_carries_the_uncertainty_of_its_states():
    outputs = {"square": "x^2", "ratio": "1/u"}
    estimator = Estimator(plant(overrides={"outputs": outputs, "states.x.initial": 3}))
    values = estimator.step(estimator.initial_state(), Sample(0))[1].values
    assert (values["square"].value, values["square"].sd) == pytest.approx((9, 6))
    assert values["ratio"].value is None


def test_a_noise_free_ramp_is_tracked_without_lag():
    time = np.arange(50.0)
    inputs = np.where(time < 20, 1.0, -2.0)
    level = np.concatenate([[0], np.cumsum(inputs)[:-1]])
    result = replay(
        plant(overrides={"states.x.rate": "u"}), {"time": time, "u": inputs, "x": level}
    )
    np.testing.assert_allclose(result.value("x"), level, atol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_projection_finds_the_most_probable_point_inside_the_bounds(seed, n):
    random = np.random.default_rng(seed)
    root = random.normal(size=(n, n))
    P, x = root @ root.T + 0.01 * np.eye(n), 2 * random.normal(size=n)
    W = np.linalg.inv(np.linalg.cholesky(P))
    best = lsq_linear(W, W @ x, (-1, 1), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(project(x, P, -np.ones(n), np.ones(n)), best, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("projection", "most_active"), [(first_pivot, 1), (two_pivots, 2)])
def test_a_few_pivots_are_the_whole_projection_whenever_they_say_so(projection, most_active, seed):
    random, low, high = np.random.default_rng(seed), -np.ones(3), np.array([1, 1, np.inf])
    x, P = ca.SX.sym("x", 3), ca.SX.sym("P", 3, 3)
    pivot = ca.Function("pivot", [x, P], list(projection(x, P, low, high)))
    moved = 0
    for _ in range(100):
        root, point = random.normal(size=(3, 3)), random.normal(size=3)
        z, done = pivot(point, root @ root.T)
        expected = project(point, root @ root.T, low, high) if done else point
        np.testing.assert_allclose(z.full().ravel(), expected, atol=1e-12)
        moved += np.count_nonzero((expected == low) | (expected == high)) == most_active
    assert moved > 10


@pytest.mark.slow
def test_a_tank_that_runs_empty_does_not_break_the_filter():
    tanks = load_plant("quadruple_tank", {"simulation.inputs": {"v1": 0, "v2": 0}})
    result = replay(tanks, simulate(tanks, 400, 0))
    assert result[-1].resets == 0
    assert result.part("value").min() == 0
    assert result.part("value")[-1].max() < 0.1


TANKS = Estimator(load_plant("quadruple_tank"))
readings = st.none() | st.floats(-1e6, 1e6) | st.floats(0, 20) | st.sampled_from([math.inf, 1e308])


@settings(max_examples=60)
@given(st.lists(st.tuples(st.floats(0, 100), st.floats(0, 10), readings, readings), max_size=25))
@pytest.mark.slow
def test_whatever_arrives_the_covariance_stays_positive_definite(rows):
    state, time = TANKS.initial_state(), 0.0
    for step, pump, h1, h2 in rows:
        time += step
        state, estimate = TANKS.step(state, Sample(time, {"v1": pump}, {"h1": h1, "h2": h2}))
        assert np.array_equal(state.covariance, state.covariance.T)
        np.linalg.cholesky(state.covariance)
        assert all(v.value >= 0 and 0 < v.sd < math.inf for v in estimate.values.values())


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (Sample(9, measurements={"h5": 1}), "unknown measurement 'h5'"),
        (Sample(9, {"v1": "3"}), "expected numbers"),
        (Sample(4), "before the last one"),
        (Sample(math.nan), "its time is nan"),
    ],
)
def test_a_wrong_sample_is_refused(sample, message):
    state, _ = TANKS.step(TANKS.initial_state(), Sample(5))
    with pytest.raises(InputError, match=message):
        TANKS.step(state, sample)
