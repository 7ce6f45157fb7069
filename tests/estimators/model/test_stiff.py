"""The Rosenbrock integrator against SciPy's Radau, on two classic stiff problems."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.stiff_problems import ROBERTSON, VAN_DER_POL, with_radau
from estimators.model.equations import Model
from estimators.model.integration import ROSENBROCK, flow
from estimators.model.rosenbrock import rodas_step
from softsense import Estimator, Sample
from tests.plants import plant


def solved(problem, start, seconds):
    """x, Phi, Q and the error."""
    model = Model.of(problem.plant)
    W = ca.diag(ca.DM(problem.intensity))
    x, Phi, _, Q, error = flow(model, ROSENBROCK, W.sparsity())(
        start, [], seconds, model.initial_sd, W, 1
    )
    return x.full().ravel(), Phi.full(), Q.full(), float(error)


def test_a_step_is_of_fourth_order_and_its_error_of_third():
    z, h = ca.SX.sym("z", 2), ca.SX.sym("h")
    rates = ca.vertcat(-(z[0] ** 2), z[0] * z[1])  # from (1, 1): 1 / (1 + t), and 1 + t
    step = ca.Function("step", [z, h], list(rodas_step(z, rates, h, 1)))
    (coarse, rough), (fine, close) = (
        (abs(float(end[0]) - 1 / (1 + t)), abs(float(error[0])))
        for t in (0.02, 0.01)
        for end, error in [step([1, 1], t)]
    )
    assert coarse / fine >= 0.9 * 2**5
    assert rough / close == pytest.approx(2**4, rel=0.1)


@pytest.mark.parametrize(
    ("problem", "seconds"),
    [(ROBERTSON, 0.4), (ROBERTSON, 40), (ROBERTSON, 4e4), (VAN_DER_POL, 1), (VAN_DER_POL, 700)],
)
def test_the_state_its_jacobian_and_its_noise_are_radaus(problem, seconds):
    x, Phi, Q, error = solved(problem, problem.start, seconds)
    x_expected, Phi_expected, Q_expected = with_radau(problem, problem.start, seconds, 1e-8)
    assert error <= 1
    sd = Model.of(problem.plant).initial_sd
    np.testing.assert_allclose(x, x_expected, rtol=2e-6, atol=1e-9)
    np.testing.assert_allclose(Phi * sd / sd[:, None], Phi_expected * sd / sd[:, None], 1e-4, 1e-5)
    scale = np.sqrt(np.outer(np.diag(Q_expected), np.diag(Q_expected)))
    np.testing.assert_allclose(Q / scale, Q_expected / scale, atol=1e-4)


@pytest.mark.slow
def test_across_a_relaxation_jump_the_state_and_its_jacobian_hold_and_the_noise_roughly():
    """Q is the integral of M W M' back from the end, as its own equation cancels to nothing."""
    problem, start, seconds = VAN_DER_POL, [1.01945408, -0.02519248], 1.0
    accurately = {"method": "Radau", "rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    path = solve_ivp(lambda _, x: problem.rates(x), (0, seconds), start, **accurately).sol

    def backwards(time, unknowns):
        row = unknowns[:2]  # of M, for the first state
        return [*(-row @ problem.jacobian(path(time))), -row @ row]

    back = solve_ivp(backwards, (seconds, 0), [1, 0, 0], "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    x, Phi, Q, error = solved(problem, start, seconds)
    assert error <= 1
    assert x[0] < -1.9
    np.testing.assert_allclose(x, path(seconds), rtol=1e-6)
    np.testing.assert_allclose(Phi[0], back[:2], rtol=2e-3)
    assert Q[0, 0] == pytest.approx(back[2] * problem.intensity[0], rel=0.1)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_a_filter_follows_robertsons_problem_to_its_published_values(kind):
    """At t = 40, from the example that ships with CVODES: 0.7158, 9.186e-6 and 0.2842."""
    rig = ROBERTSON.plant
    states = {name: each.changed(sd=each.sd / 100) for name, each in rig.states.items()}
    estimator = Estimator(rig.changed(states=states, estimator=rig.estimator.changed(kind=kind)))
    state = estimator.initial_state()
    for time in range(41):
        state, estimate = estimator.step(state, Sample(time))
        assert estimate.notice is None
    assert state.mean == pytest.approx([0.7158, 9.186e-6, 0.2842], rel=2e-4)


@pytest.mark.parametrize(("rate", "seconds"), [("x^2", 2), ("exp(x)", 5)])
def test_a_solution_that_does_not_exist_is_never_called_accurate(rate, seconds):
    model = Model.of(plant(overrides={"states.x.rate": rate}))
    assert float(flow(model, ROSENBROCK)(1, 0, seconds, 0.1, 0, 1)[-1]) == np.inf
