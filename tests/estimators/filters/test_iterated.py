import numpy as np
import pytest
from scipy.optimize import minimize

from softsense import Estimator, Sample
from tests.plants import plant

CURVE = [0, 0.1, 0.8, 0.9, 1], [2.5, 3.4, 3.7, 3.9, 4.2]


def first_estimate(reading, **settings):
    """A charge of 0.5 +/- 0.3 and an offset of 0 +/- 0.02, read through a curve that bends."""
    changes = {
        "states": {
            "x": {"rate": "0", "initial": 0.5, "sd": 0.3},
            "offset": {"rate": "0", "initial": 0, "sd": 0.02},
        },
        "measurements": {
            "absent": {"equals": "x**2", "noise": 1},
            "y": {"equals": f"interp(x, {CURVE[0]}, {CURVE[1]}) + offset", "noise": 0.005},
        },
        "estimator": {"gate": False} | settings,
    }
    estimator = Estimator(plant(overrides=changes), compile="never")
    return estimator.step(estimator.initial_state(), Sample(0, {}, {"y": reading}))[1]


@pytest.mark.parametrize(("reading", "slope"), [(4.1, 3), (3.8, 2), (2.9, 9)])
def test_a_vague_start_on_a_curved_sensor_ends_at_the_most_probable_state(reading, slope):
    def cost(z):
        error = reading - np.interp(z[0], *CURVE) - z[1]
        return ((z[0] - 0.5) / 0.3) ** 2 + (z[1] / 0.02) ** 2 + (error / 0.005) ** 2

    best = minimize(cost, [np.interp(reading, *CURVE[::-1]), 0]).x
    estimate = first_estimate(reading)
    assert [estimate.value("x"), estimate.value("offset")] == pytest.approx(best, abs=1e-5)
    assert estimate.sd("x") == pytest.approx((0.3**-2 + slope**2 / (0.02**2 + 0.005**2)) ** -0.5)


def test_one_iteration_is_the_textbooks_filter():
    H = 0.3 / 0.7
    K = 0.3**2 * H / (0.3**2 * H**2 + 0.02**2 + 0.005**2)
    expected = 0.5 + K * (4.1 - np.interp(0.5, *CURVE))
    assert first_estimate(4.1, iterations=1).value("x") == pytest.approx(expected)
