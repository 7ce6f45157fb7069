"""The MHE's search, against SciPy's optimisers on the same cost."""

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import least_squares, minimize_scalar

from softsense import load_plant, replay, simulate
from tests.plants import plant


def reactions(x, _):
    r1, r2 = 0.5 * x[0] - 0.05 * x[1] * x[2], 0.2 * x[1] ** 2 - 0.01 * x[2]
    return [-r1, r1 - 2 * r2, r1 + r2]


@pytest.mark.parametrize("seed", range(3))
def test_on_the_batch_reactor_with_no_bounds_it_finds_the_most_probable_path(seed):
    """Full steps go round in circles here. From so poor a prior, that path has a negative B."""
    settings = {f"states.{name}.min": -1e9 for name in "ABC"}
    settings |= {f"states.{name}.noise": 0 for name in "ABC"}
    reactor = load_plant("batch_reactor", settings | {"estimator.kind": "mhe"})
    patient = reactor.changed(estimator=reactor.estimator.changed(iterations=200))
    result = replay(patient, log := simulate(reactor, 75, seed))
    assert {estimate.notice for estimate in result} == {None}

    def path(start):
        return odeint(reactions, start, log["time"] / 60, rtol=1e-11, atol=1e-12)

    def residuals(start):
        readings = 32.84 * path(start).sum(axis=1)
        return np.r_[(start - [0, 0, 4]) / 0.5, (readings - log["y"]) / 0.25]

    best = least_squares(residuals, [0.5, 0.05, 0.01], diff_step=1e-6).x
    np.testing.assert_allclose(result.part("value")[-1], path(best)[-1], atol=0.01)


@pytest.mark.parametrize("low", [-100, -0.5, 0.5])
@pytest.mark.parametrize("prior", [1, 1.5, 2])
def test_where_a_full_step_overshoots_it_ends_better_than_the_ekf_it_starts_from(prior, low):
    def cost(x):
        return ((x - prior) / 3) ** 2 + (x / np.hypot(1, x) / 0.1) ** 2

    settings = {"states.x": {"rate": "0", "initial": prior, "sd": 3, "min": low}}
    settings["measurements"] = {"y": {"equals": "x / sqrt(1 + x^2)", "noise": 0.1}}
    ekf, mhe = (
        replay(
            plant(overrides=settings | {"estimator": {"kind": kind, "gate": False} | more}),
            {"time": [0, 1], "u": [0, 0], "y": [0, np.nan]},
        )[0]
        for kind, more in (("ekf", {"iterations": 1}), ("mhe", {}))
    )
    assert mhe.notice is None
    assert cost(mhe.values["x"].value) <= cost(ekf.values["x"].value)
    best = minimize_scalar(cost, bounds=(max(low, -1), 1)).x
    assert mhe.values["x"].value == pytest.approx(best, abs=1e-3)
