import numpy as np
import pytest
from scipy.stats import norm

from estimators.calibration.left_out import Stretch, Trace
from estimators.calibration.refinements import Aim, widened
from estimators.calibration.widening import needed_widening
from softsense import replay, simulate
from tests.plants import plant

TIME = np.arange(100.0)


def left_out(errors):
    """A run for each row, whose sd is said to be 1."""
    traces = (Trace(TIME, row + 0 * TIME, 1 + 0 * TIME, 0 * TIME) for row in errors)
    return {Stretch(k): {"z": trace} for k, trace in enumerate(traces)}


@pytest.mark.slow
def test_ten_runs_that_each_keep_their_error_give_a_band_that_holds_on_the_next():
    """A band that just held those ten would cover 10 / 11."""
    errors = np.random.default_rng(0).normal(0, 2, (100, 10))
    bands = np.array([1.96 * needed_widening(left_out(rig)) for rig in errors])
    assert 0.925 < np.mean(2 * norm.cdf(bands / 2) - 1) < 0.97


@pytest.mark.parametrize(("sd", "factor"), [(0.5, 1), (3, 3)])
def test_white_errors_get_no_allowance_and_no_band_is_narrowed(sd, factor):
    errors = np.random.default_rng(0).normal(0, sd, (10, len(TIME)))
    assert needed_widening(left_out(errors)) == pytest.approx(factor, rel=0.06)


def test_widening_moves_no_estimate_and_every_band_alike():
    biased = plant(
        overrides={
            "inputs.u.bias": {"sd": 0.5, "drift": 0.01},
            "parameters.tau.variation": 0.5,
            "measurements.x.correlated_noise": 0.05,
            "measurements.x.correlation_time": 20,
        }
    )
    log = simulate(biased, 100, 0)
    before, after = (replay(p, log) for p in (biased, widened(biased, 2, Aim([], ["x"], [], []))))
    assert after.part("value") == pytest.approx(before.part("value"), abs=1e-4)
    assert after.part("sd") == pytest.approx(2 * before.part("sd"), rel=1e-3)
