"""Process noise passes through the dynamics: against closed forms, Van Loan's method and SciPy."""

import control
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

from estimators.model.equations import Model
from estimators.model.integration import BDF, flow
from estimators.model.transition import DRIFT_PERIODS
from softsense import Estimator, Sample, analyse, fit, load_plant, replay
from tests.plants import driven, plant

KINDS = {
    "ekf": {},
    "ekf-stationary": {"stationary": True},
    "ukf": {"kind": "ukf"},
    "mhe": {"kind": "mhe", "horizon": 3},
    "kf": {"kind": "kf"},
    "kf-stationary": {"kind": "kf", "stationary": True},
    "luenberger": {"kind": "luenberger", "poles": 0.5},
    "open-loop": {"kind": "open-loop"},
}
A = np.array([[-0.5, 2.0], [-1.0, -0.8]])
W = np.array([[0.04, 0.02], [0.02, 0.09]])
C, R = np.array([[1.0, 0]]), 0.01


def van_loan(A, W, dt):
    n = len(A)
    blocks = expm(np.block([[-A, W], [np.zeros((n, n)), A.T]]) * dt)
    return blocks[n:, n:].T, blocks[n:, n:].T @ blocks[:n, n:]


def coasted(rig, *grids):
    """The covariance after the times of each grid, with no reading."""
    estimator = Estimator(rig)
    for times in grids:
        state = estimator.initial_state()
        for time in times:
            state, estimate = estimator.step(state, Sample(float(time)))
            assert estimate.notice is None
        yield state.covariance


def assert_same_covariance(found, expected, tolerance=3e-4):
    sd = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((found - expected) / np.outer(sd, sd), 0, atol=tolerance)


@pytest.mark.parametrize("settings", KINDS.values(), ids=KINDS)
@pytest.mark.slow
def test_the_doubt_about_a_stable_state_levels_off_in_every_kind(settings):
    for P in coasted(plant(overrides={"estimator": settings}), (0, 1000), range(200)):
        assert P[0, 0] == pytest.approx(0.1**2 * 10 / 2, rel=1e-4)


@pytest.mark.parametrize("dt", [0.05, 0.4, 1.5, 6])
def test_coupled_states_with_correlated_noise_follow_van_loan(dt):
    Phi, Q = van_loan(A, W, dt)
    for P in coasted(driven(A, W, sd=0.01, period=0.05), (0, dt), np.linspace(0, dt, 30)):
        assert_same_covariance(P, 1e-4 * Phi @ Phi.T + Q)


@pytest.mark.parametrize("fast", [30, 1e3, 1e6])
def test_a_stiff_plant_gathers_the_noise_of_the_lyapunov_equation(fast):
    stiff = np.array([[-0.1, 1], [0, -fast]])
    settled, Phi = solve_continuous_lyapunov(stiff, -W), expm(3 * stiff)
    rig = driven(stiff, W, sd=0.01)
    for P in coasted(rig, (0, 3), (0, 1, 2, 3)):
        assert_same_covariance(P, settled + Phi @ (1e-4 * np.eye(2) - settled) @ Phi.T)
    alone = analyse(driven(stiff, W, measurements={})).accuracy
    assert list(alone.values()) == pytest.approx(np.sqrt(np.diag(settled)), rel=1e-6)


def test_a_trends_drift_reaches_the_state_that_its_parameter_drives():
    """Runge-Kutta is exact for this mean, so only the noise's own error can ask for more steps."""
    trending = {"value": 0, "estimate": True, "sd": 0, "trend": {"sd": 1e-9, "drift": 0.1}}
    state = {"rate": "gain", "initial": 0, "sd": 0}
    rig = plant(overrides={"parameters.gain": trending, "states.x": state})
    t = 50
    closed = [[t**5 / 20, t**4 / 8, t**3 / 6], [t**4 / 8, t**3 / 3, t**2 / 2]]
    closed.append([t**3 / 6, t**2 / 2, t])
    for P in coasted(rig, (0, t), range(t + 1)):
        assert_same_covariance(P, 0.01 * np.array(closed))


def test_a_drift_that_reaches_its_ceiling_within_a_gap_stops_there():
    drifting = {"value": 0, "estimate": True, "sd": 0, "drift": 0.1}
    state = {"rate": "gain", "initial": 0, "sd": 0}
    stop, t = DRIFT_PERIODS, 4 * DRIFT_PERIODS
    (P,) = coasted(plant(overrides={"parameters.gain": drifting, "states.x": state}), (0, t))
    assert np.diag(P) == pytest.approx([0.01 * (t**3 - (t - stop) ** 3) / 3, 0.01 * stop], rel=1e-4)


def test_on_a_nonlinear_plant_the_noise_follows_the_jacobian_along_the_path():
    def rates(_, z):
        return [-(z[0] ** 3), -6 * z[0] ** 2 * z[1] + 0.01]

    rig = plant(overrides={"states.x": {"rate": "-x^3", "initial": 2, "sd": 0.1, "noise": 0.1}})
    for t in (0.1, 1, 500):
        expected = solve_ivp(rates, (0, t), [2, 0.01], rtol=1e-10, atol=1e-12).y[1, -1]
        assert next(coasted(rig, (0, t)))[0, 0] == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize("name", ["tclab", "heater_mixer"])
def test_on_a_shipped_plant_one_long_step_equals_many_short_ones(name):
    assert_same_covariance(*coasted(load_plant(name), (0, 600), range(601)))


def test_after_a_gap_tclabs_sensor_has_the_noise_of_its_heater():
    estimator = Estimator(load_plant("tclab"))
    state = estimator.initial_state()
    for time in range(200):
        reading = 21 + 0.01 * (time % 2)
        state, _ = estimator.step(state, Sample(time, {}, {"T1": reading, "T2": reading}))
    loss, coupling, lag = 0.0048 + 0.00164, 0.00164, 1 / 15.3
    heaters = [[-loss, coupling, 0, 0], [coupling, -loss, 0, 0]]
    rates = np.array([*heaters, [lag, 0, -lag, 0], [0, lag, 0, -lag]])
    Phi, Q = van_loan(rates, np.diag([0.1, 0.1, 0.003, 0.003]) ** 2, 60)
    after, estimate = estimator.step(state, Sample(199 + 60))
    assert_same_covariance(after.covariance, Phi @ state.covariance @ Phi.T + Q)
    assert estimate.values["T1"].sd == pytest.approx(0.547, abs=1e-3)


@pytest.mark.slow
def test_noise_at_the_head_of_a_long_chain_keeps_the_covariance_semidefinite():
    chain, source = np.eye(12, k=-1) - np.eye(12), np.diag([1.0] + [0] * 11)
    for P in coasted(driven(chain, source, sd=1e-3), (0, 100), range(100)):
        assert_same_covariance(P, solve_continuous_lyapunov(chain, -source))
        np.linalg.cholesky(P)


def test_a_state_that_only_stands_for_a_reading_shakes_nothing_that_it_drives():
    charge = {"rate": "current", "initial": 0, "sd": 0}
    sensors = {"I": {"noise": 0.1, "stuck_after": False}}
    rig = plant(overrides={"states.x": charge, "helpers.current": "I", "measurements": sensors})
    result = replay(rig, {"time": np.arange(5), "u": np.zeros(5), "I": np.full(5, 2.0)})
    assert (result.value("x")[-1], result.sd("x")[-1]) == pytest.approx((8, 0.2), rel=1e-3)


def test_discrete_process_noise_is_added_at_the_end_of_each_step():
    rig = driven(A, W, process_noise="discrete")
    assert_same_covariance(next(coasted(rig, (0, 1))), expm(A) @ expm(A).T + W)
    gain = control.dlqe(expm(A), np.eye(2), C, W, R)[0]
    np.testing.assert_allclose(analyse(rig).predictor_gain, gain, atol=1e-9)


def test_the_stationary_gain_is_designed_with_the_integrated_noise():
    Phi, Q = van_loan(A, W, 1)
    gain = control.dlqe(Phi, np.eye(2), C, (Q + Q.T) / 2, R)[0]
    np.testing.assert_allclose(analyse(driven(A, W)).predictor_gain, gain, atol=1e-9)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe", "smoother"])
def test_with_readings_they_agree_with_filterpy_on_van_loans_matrices(kind):
    readings = np.random.default_rng(0).normal(0, 0.3, 30)
    reference = KalmanFilter(2, 1)
    reference.x, reference.H, reference.R = np.zeros(2), C, R
    reference.F, reference.Q = van_loan(A, W, 1)
    means, covariances, *_ = reference.batch_filter(readings, update_first=True)
    if smooth := kind == "smoother":
        means, covariances, *_ = reference.rts_smoother(means, covariances)
    rig = driven(A, W, **{} if smooth else {"estimator.kind": kind})
    result = replay(rig, {"time": np.arange(30), "x0": readings}, smooth=smooth)
    np.testing.assert_allclose(result.part("value"), means, atol=1e-4)
    np.testing.assert_allclose(result.part("sd") ** 2, np.einsum("kii->ki", covariances), rtol=1e-3)


@pytest.mark.slow
def test_a_fit_by_the_filter_weighs_its_errors_by_the_integrated_noise():
    """The readings are 100 time constants apart, so each is a fresh draw about the gain."""
    readings = 3 + np.random.default_rng(0).normal(0, (0.05 + 0.01) ** 0.5, 40)
    log = {"time": 1000.0 * np.arange(40), "u": np.ones(40), "x": readings}
    rig = plant(overrides={"period": 1000, "states.x.initial": 3})
    found = fit(rig, log, ["gain"], method="filter")
    assert found.parameters["gain"].value == pytest.approx(readings[1:].mean(), abs=1e-3)
    scatter = readings[1:].std() / 0.06**0.5
    assert found.lack_of_fit.ratio == pytest.approx(scatter, rel=0.1)


def test_the_implicit_solver_says_when_its_end_cannot_be_trusted():
    """Lorenz's equations forget any tolerance within a hundred time units."""
    rates = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8*z/3"}
    states = {name: {"rate": rate, "initial": 1} for name, rate in rates.items()}
    carry = flow(Model.of(plant(overrides={"states": states})), BDF)
    short, long = (float(carry([1, 1, 1], 0, dt, 0.1, 0, 1)[-1]) for dt in (1, 35))
    assert 0 < short < 1 < long
