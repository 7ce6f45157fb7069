"""Scores, intervals and noise estimates, against closed forms."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import chi2

from estimators.calibration.intervals import parameter_uncertainty
from estimators.calibration.lack_of_fit import lack_of_fit
from estimators.calibration.scores import innovations, score
from estimators.calibration.sensor_noise import sensor_noise


@pytest.mark.parametrize("pole", [0, 0.9])
def test_the_interval_of_a_mean_allows_for_correlated_errors(pole):
    """Of N samples of an AR(1) process, the mean has an sd of 1 / ((1 - pole) sqrt(N))."""
    runs, rows, random = 400, 2000, np.random.default_rng(0)
    variances, covering = [], 0
    for errors in lfilter([1], [1, -pole], random.normal(size=(runs, rows))):
        table = np.column_stack([np.ones(rows), errors - errors.mean()])[:, None, :]
        found = parameter_uncertainty([table], prior=np.zeros(1), wanted=1)
        variances.append(found.covariance[0, 0])
        covering += abs(errors.mean()) < found.half_width[0]
    assert np.sqrt(np.mean(variances)) == pytest.approx(1 / (1 - pole) / rows**0.5, rel=0.07)
    assert covering / runs == pytest.approx(0.95, abs=0.025)


def test_lack_of_fit_counts_only_readings_and_takes_off_the_unknowns():
    residuals = np.array([[1, 3], [-1, np.nan], [1, -3]])
    found = lack_of_fit(residuals, "ab", unknowns=2)
    assert found.ratio == pytest.approx(np.sqrt(21 / 3))
    assert found.p == pytest.approx(chi2.sf(21, 3))
    assert found.sensors == {"a": 1, "b": 3}


def test_a_score_leaves_out_rows_with_no_reference():
    found = score(np.array([1.9, -2.0, 0.4, 50]), np.ones(4), np.array([0, 0, 0, np.nan]))
    assert (found.rows, found.coverage) == (3, 2 / 3)
    assert (found.bias, found.rmse) == pytest.approx((0.1, np.sqrt(7.77 / 3)))
    assert found.band == pytest.approx(1.96, abs=1e-3)


@pytest.mark.parametrize(("pole", "white"), [(0, True), (0.2, False), (-0.2, False)])
def test_innovations_are_white_only_without_correlation(pole, white):
    found = innovations(lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=5000)))
    assert found.autocorrelation[0] == pytest.approx(pole, abs=0.03)
    assert found.white is white


def test_sensor_noise_is_found_beneath_a_trend_and_spikes():
    readings = 50 * np.sin(np.arange(5000) / 300) + np.random.default_rng(0).normal(0, 0.2, 5000)
    readings[::500] += 30
    assert sensor_noise([readings]).sd == pytest.approx(0.2, rel=0.04)


def test_the_steps_of_a_shaft_that_never_stops_are_no_rounding():
    angle = np.arange(5000.0) + np.random.default_rng(0).normal(0, 0.01, 5000)
    assert sensor_noise([angle]).sd == pytest.approx(0.01, rel=0.04)


def test_sensor_noise_is_at_least_that_of_rounding():
    staircase = 0.5 * (np.arange(1000) // 100)
    assert sensor_noise([staircase]).sd == pytest.approx(0.5 / np.sqrt(12))
