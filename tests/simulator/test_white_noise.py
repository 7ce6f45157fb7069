"""The simulated plant's process noise, against closed forms and the Lyapunov equation."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

from simulator.dynamics import Dynamics
from simulator.white_noise import TERMS
from softsense import simulate
from tests.plants import driven, plant

W = np.array([[0.04, 0.02], [0.02, 0.09]])


@pytest.mark.slow
def test_a_period_of_many_time_constants_gives_the_settled_variance():
    log = simulate(plant(overrides={"period": 1000}), 1000 * 1500, 0)
    assert np.std(log["x_true"]) == pytest.approx(0.05**0.5, rel=0.06)


@pytest.mark.parametrize(
    "A",
    [[[-0.5, 2], [-1, -0.8]], [[-0.1, 1], [0, -1e5]], [[-0.1, 30], [-30, -0.1]]],
    ids=["coupled", "stiff", "ringing"],
)
def test_the_noise_of_one_period_has_the_covariance_of_the_lyapunov_equation(A):
    """The end is linear in the random numbers, so each of them is set to 1 in turn."""
    dynamics, root = Dynamics(driven(A, W)), np.linalg.cholesky(W)

    def end(numbers):
        pieces = iter(numbers.reshape(-1, 2, TERMS))
        at_rest = np.zeros(len(dynamics.names))
        return dynamics.propagate(at_rest, 1.0, lambda seconds: root @ next(pieces) / seconds**0.5)

    ends = np.array([end(numbers) for numbers in np.eye(20 * 2 * TERMS)])
    settled, Phi = solve_continuous_lyapunov(A, -W), expm(np.array(A))
    expected = settled - Phi @ settled @ Phi.T
    sd = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((ends.T @ ends - expected) / np.outer(sd, sd), 0, atol=3e-3)


def test_a_drift_moves_the_state_that_it_drives_within_the_period():
    drifting = {"value": 0, "estimate": True, "drift": 1}
    settings = {"parameters.gain": drifting, "states.x": {"rate": "gain", "initial": 0}}
    log = simulate(plant(overrides=settings | {"simulation.drift": True}), 3000, 0)
    moves = [np.diff(log["x_true"]) - log["gain_true"][:-1], np.diff(log["gain_true"])]
    np.testing.assert_allclose(np.cov(moves), [[1 / 3, 1 / 2], [1 / 2, 1]], rtol=0.08)


def test_discrete_noise_is_added_whole_at_the_end_of_each_period():
    log = simulate(plant(overrides={"period": 100, "process_noise": "discrete"}), 100 * 1500, 0)
    assert np.std(log["x_true"]) == pytest.approx(1, rel=0.06)


def test_noise_never_shows_the_equations_a_state_past_its_bound():
    state = {"rate": "-0.01*log(x) - 0.1", "initial": 0.01, "min": 0.001, "noise": 0.1}
    assert simulate(plant(overrides={"states.x": state}), 100, 0)["x_true"].min() == 0.001
