"""One contract for every kind of estimator, and what sets each apart."""

import math

import control
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.optimize import lsq_linear
from scipy.stats import multivariate_normal

from estimators.filters import kinds
from softsense import Estimate, Estimator, InputError, Sample, analyse, load_plant, replay, simulate
from tests.plants import linear, plant

KINDS = {kind: {"kind": kind} for kind in kinds.KINDS} | {
    "ekf-stationary": {"stationary": True},
    "mhe": {"kind": "mhe", "horizon": 5},
    "kf-stationary": {"kind": "kf", "stationary": True},
    "kf-predictor": {"kind": "kf", "stationary": True, "form": "predictor"},
    "luenberger": {"kind": "luenberger", "poles": [0.8, 0.8, 0.93, 0.93]},
}
PHI = np.array([[0.9, 0.2, 0], [-0.1, 0.8, 0.1], [0, 0, 0.95]])
C = np.array([[1.0, 0, 0], [0, 0.5, 1]])
Q = np.array([[0.02, 0.01, 0], [0.01, 0.03, -0.005], [0, -0.005, 0.01]])
R = np.array([[0.04, 0.01], [0.01, 0.09]])


@pytest.mark.parametrize("settings", KINDS.values(), ids=KINDS)
@pytest.mark.slow
def test_every_kind_takes_missing_data_uneven_time_and_a_restart(settings):
    tanks, random = load_plant("quadruple_tank", {"estimator": settings}), np.random.default_rng(0)
    log, first, second = simulate(tanks, 600, 1), Estimator(tanks), Estimator(tanks)
    state = first.initial_state()
    for k in np.flatnonzero(
        (random.random(601) < 0.7) | (np.diff(log["v1"] + 2 * log["v2"], prepend=0) != 0)
    ):
        readings = {name: log[name][k] for name in ("h1", "h2") if random.random() < 0.8}
        sample = Sample(k, {"v1": log["v1"][k], "v2": log["v2"][k]}, readings)
        saved = second.restore(bytes(state.data))
        state, estimate = first.step(state, sample)
        assert second.step(saved, sample) == (state, estimate)
        np.linalg.cholesky(state.covariance)
        missing = {n for n, sensor in estimate.sensors.items() if sensor.status == "missing"}
        assert missing == {"h1", "h2"} - readings.keys()
        assert estimate.notice is None
    for name, found in estimate.values.items():
        assert abs(found.value - log[f"{name}_true"][k]) < min(4 * found.sd + 0.1, 0.5)
    resumed = first.resume(state, 5000)
    assert (np.diag(resumed.covariance) > np.diag(state.covariance)).all()
    assert first.step(resumed, Sample(5001))[1].quality == "coasting"


def test_an_unknown_kind_is_refused_on_loading_and_never_taken_for_an_ekf():
    with pytest.raises(InputError, match=r"cstr: estimator\.kind: unknown kind 'ufk'"):
        load_plant("cstr", {"estimator.kind": "ufk"})
    cstr = load_plant("cstr")
    with pytest.raises(InputError, match="unknown kind 'particle'"):
        Estimator(cstr.changed(estimator=cstr.estimator.changed(kind="particle")))


def filterpy_run(log):
    reference = KalmanFilter(3, 2)
    reference.x = np.zeros(3)
    reference.F, reference.H, reference.Q, reference.R = PHI, C, Q, R
    means, covariances, _, _ = reference.batch_filter(
        np.c_[log["y1"], log["y2"]], update_first=True
    )
    return reference, means, covariances


@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf", "mhe"])
def test_on_a_linear_plant_with_full_covariances_all_agree_with_filterpy(kind):
    rig = linear(PHI, C, Q, R, kind=kind)
    result = replay(rig, log := simulate(rig, 200, 0))
    _, means, covariances = filterpy_run(log)
    np.testing.assert_allclose(result.part("value"), means, atol=1e-9)
    np.testing.assert_allclose(result.part("sd") ** 2, np.einsum("kii->ki", covariances), atol=1e-9)


@pytest.mark.parametrize("kind", ["kf", "ukf", "mhe"])
@pytest.mark.parametrize(("noise", "tolerance"), [("discrete", 1e-7), ("continuous", 1e-6)])
def test_they_agree_in_continuous_time_with_gaps_too(kind, noise, tolerance):
    """The MHE takes one integrator for its whole window, which shows in an integrated Q."""
    log = simulate(plant(overrides={"process_noise": noise}), 100, 0)
    log = {name: column[np.arange(101) % 7 > 2] for name, column in log.items()}
    log["x"][::5] = np.nan
    rigs = (plant(overrides={"estimator.kind": k, "process_noise": noise}) for k in (kind, "ekf"))
    ours, ekf = (replay(rig, log) for rig in rigs)
    np.testing.assert_allclose(ours.rows, ekf.rows, atol=tolerance)


def test_the_smoother_agrees_with_filterpy():
    rig = linear(PHI, C, Q, R)
    result = replay(rig, log := simulate(rig, 200, 0), smooth=True)
    reference, *forward = filterpy_run(log)
    means, covariances, *_ = reference.rts_smoother(*forward)
    np.testing.assert_allclose(result.part("value"), means, atol=1e-9)
    np.testing.assert_allclose(result.part("sd") ** 2, np.einsum("kii->ki", covariances), atol=1e-9)


def test_smoothing_beats_filtering_on_the_heater():
    heater = load_plant("heater_mixer")
    log = simulate(heater, 2000, 0)
    filtered, smoothed = (replay(heater, log, smooth=s).scores["T1_true"] for s in (False, True))
    assert smoothed.rmse < 0.5 * filtered.rmse
    assert smoothed.coverage > 0.9


def test_the_stationary_filter_agrees_with_python_control():
    rig = linear(PHI, C, Q, R, kind="kf", stationary=True, form="predictor")
    gain, _, poles = control.dlqe(PHI, np.eye(3), C, Q, R)
    found = analyse(rig)
    np.testing.assert_allclose(found.predictor_gain, gain, atol=1e-9)
    np.testing.assert_allclose(found.poles, np.sort_complex(poles), atol=1e-9)
    log = simulate(rig, 100, 0)
    predictor = control.ss(PHI - gain @ C, gain, np.eye(3), 0, 1)
    expected = control.forced_response(predictor, U=[log["y1"], log["y2"]]).outputs
    np.testing.assert_allclose(replay(rig, log).part("value"), expected.T, atol=1e-9)


def test_an_observers_gain_agrees_with_python_control():
    poles = [0.5, 0.2 + 0.3j, 0.2 - 0.3j]
    found = analyse(
        linear(PHI, C[:1], Q, R[:1, :1], kind="luenberger", poles=list(map(str, poles)))
    )
    np.testing.assert_allclose(
        found.predictor_gain.T, control.place(PHI.T, C[:1].T, poles), atol=1e-8
    )


@pytest.mark.parametrize("sensors", [1, 2])
@pytest.mark.parametrize("pole", [0, 0.5])
def test_one_pole_may_be_repeated_for_all_states(sensors, pole):
    rig = linear(PHI, C[:sensors], Q, R[:sensors, :sensors], kind="luenberger", poles=pole)
    gain = analyse(rig).predictor_gain
    np.testing.assert_allclose(np.poly(PHI - gain @ C[:sensors]), np.poly([pole] * 3), atol=1e-8)


def test_a_dead_beat_observer_of_the_linear_cstr_has_no_error_after_two_steps():
    Phi = analyse(load_plant("cstr")).Phi
    rig = linear(Phi, [[0, 1]], np.eye(2), [[1]], kind="luenberger", poles=0, form="predictor")
    truth = np.array([np.linalg.matrix_power(Phi, k) @ [0.1, 1] for k in range(6)])
    error = replay(rig, {"time": np.arange(6), "y1": truth[:, 1]}).part("value") - truth
    assert abs(error[1]).max() > 1
    np.testing.assert_allclose(error[2:], 0, atol=1e-9)


def test_the_ukf_agrees_with_filterpy_on_a_nonlinear_plant():
    states = {
        "a": {"next": "a + 0.1*b", "initial": 1, "sd": 0.5},
        "b": {"next": "b - 0.1*sin(a)", "initial": 0, "sd": 0.5},
    }
    sensors = {"y": {"equals": "a + 0.3*a^2", "noise": 0.1}}
    rig = plant(overrides={"states": states, "measurements": sensors, "estimator.kind": "ukf"})
    result = replay(rig, log := simulate(rig, 50, 0))
    points = MerweScaledSigmaPoints(2, alpha=1, beta=2, kappa=0)
    reference = UnscentedKalmanFilter(
        2,
        1,
        1,
        lambda x: x[:1] + 0.3 * x[:1] ** 2,
        lambda x, _: x + 0.1 * np.r_[x[1], -np.sin(x[0])],
        points,
    )
    reference.x, reference.P, reference.Q, reference.R = np.r_[1.0, 0], np.eye(2) / 4, 0, 0.01
    for k, y in enumerate(log["y"]):
        if k:
            reference.predict()
        reference.sigmas_f = points.sigma_points(reference.x, reference.P)
        reference.update([y])
        np.testing.assert_allclose(result.part("value")[k], reference.x, atol=1e-9)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_with_a_perfect_sensor_and_no_noise_the_covariance_stays_positive_definite(kind):
    rig = linear([[1, 0.01], [0, 1]], [[1, 0]], 1e-30 * np.eye(2), [[1e-18]], kind=kind)
    estimator, time = Estimator(rig), np.arange(100_000.0)
    state = estimator.initial_state()
    for samples in np.split(np.c_[time, 1 + 0.01 * time], 1000):
        state, _ = estimator.run(state, samples)
        np.linalg.cholesky(state.covariance)
    assert state.part("resets") == 0
    assert state.mean == pytest.approx([1000.99, 1], rel=1e-6)


def test_the_mhe_finds_the_best_path_within_the_bounds():
    readings = np.array([0.3, -0.4, -0.6, -0.2, 0.5, 0.4])
    bounded = {"states.x.rate": "0", "states.x.min": 0, "estimator": {"kind": "mhe", "gate": False}}
    log = {"time": np.arange(6), "u": np.zeros(6), "x": readings}
    terms = np.vstack([np.eye(6)[:1], np.diff(np.eye(6), axis=0) / 0.1, np.eye(6) / 0.1])
    best = lsq_linear(terms, np.r_[np.zeros(6), readings / 0.1], (0, math.inf), method="bvls").x
    assert replay(plant(overrides=bounded), log).value("x")[-1] == pytest.approx(best[-1], abs=1e-8)


def test_an_mhe_that_does_not_finish_gives_the_ekfs_answer_and_says_so():
    mhe, ekf = (Estimator(load_plant("cstr", {"estimator.kind": kind})) for kind in ("mhe", "ekf"))
    sample = mhe.layout.pack(Sample(0, measurements={"T": 396}))
    late = Estimate(mhe.layout, mhe.advance(mhe.initial_state().data, sample, lambda: True)[1])
    assert (
        late.values == Estimate(ekf.layout, ekf.advance(ekf.initial_state().data, sample)[1]).values
    )
    assert [alarm.kind for alarm in late.alarms] == ["fallback"]
    hasty = load_plant("batch_reactor", {"estimator.kind": "mhe", "estimator.iterations": 1})
    assert "fallback" in {estimate.notice for estimate in replay(hasty, simulate(hasty, 300, 0))}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "luenberger"}, "needs poles"),
        ({"kind": "luenberger", "poles": [0.1, 0.2]}, "give 4"),
        ({"kind": "luenberger", "poles": ["0.1+0.1j"] * 4}, "conjugate"),
        ({"kind": "luenberger", "poles": -2}, "inside the unit circle"),
        ({"kind": "mhe", "horizon": 0}, "at least 1"),
        ({"kind": "kf", "operating_point": {"h9": 1}}, "unknown name 'h9'"),
    ],
)
def test_a_design_that_cannot_work_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Estimator(load_plant("quadruple_tank", {"estimator": settings}))


@pytest.mark.parametrize("readings", [{"y1": 0.3, "y2": -0.5}, {"y2": -0.5}, {}], ids=len)
def test_the_log_likelihood_is_the_gaussian_density_of_the_readings_that_are_there(readings):
    estimator = Estimator(linear(PHI, C, Q, R))
    _, estimate = estimator.step(estimator.initial_state(), Sample(0, {}, readings))
    there = [name in readings for name in ("y1", "y2")]
    S = (C @ C.T + R)[there][:, there]
    expected = multivariate_normal(cov=S).logpdf(list(readings.values())) if readings else 0
    assert estimate.log_likelihood == pytest.approx(expected, abs=1e-9)


def test_with_a_sensor_missing_an_observer_takes_the_kalman_gain():
    estimator = Estimator(linear(PHI, C, Q, R, kind="luenberger", poles=[0.1, 0.2, 0.3]))
    state, _ = estimator.step(estimator.initial_state(), Sample(0, {}, {"y2": 1.0}))
    kalman_gain = C[1] / (C[1] @ C[1] + R[1, 1])  # as P is the identity
    np.testing.assert_allclose(state.mean, kalman_gain, atol=1e-9)


def test_the_smoother_keeps_the_bounds():
    """Looking back from readings that lag the model, the unbounded smoother starts below zero."""
    log = {"time": np.arange(4.0), "u": np.full(4, 10.0), "x": np.array([np.nan, 0.2, 0.9, 1.7])}
    free, bounded = (
        replay(plant(overrides={"estimator.gate": False} | bound), log, smooth=True).value("x")
        for bound in ({}, {"states.x.min": 0})
    )
    assert free[0] < -0.5
    assert bounded[0] == 0
