import numpy as np
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.calibration import static_sensors
from softsense import (
    identify,
    replay,
    report,
)


@pytest.mark.parametrize("method", ["pcr", "pls"])
def test_static_regressions_agree_with_scikit_learn_and_flag_what_they_never_saw(method):
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 4)) @ random.normal(size=(4, 4)) + [1e5, 0, 5, -300]
    y = x @ [1, -2, 0.5, 0] + random.normal(0, 0.1, 200)
    log = dict(zip("abcd", x.T, strict=True)) | {"time": np.arange(200), "y": y}
    found = identify(log, list("abcd"), ["y"], method=method, order=2)
    pcr = make_pipeline(StandardScaler(), PCA(2), LinearRegression())
    expected = (pcr if method == "pcr" else PLSRegression(2)).fit(x, y).predict(x)
    log["c"] = np.r_[x[:-1, 2], 99]
    result = replay(found.plant, log)
    np.testing.assert_allclose(result.value("y")[:-1], expected[:-1], atol=1e-6, rtol=0)
    assert result.sd("y")[0] == pytest.approx(found.validation["y"].rmse, rel=0.01)
    assert [k for k, estimate in enumerate(result) if estimate.alarms] == [199]


@pytest.mark.slow
def test_a_network_learns_a_curve_from_sparse_results_and_runs_as_expressions(tmp_path):
    a, b = np.random.default_rng(0).uniform(-2, 2, (2, 3000))
    truth = np.sin(a) + b**2
    log = {
        "time": np.arange(3000),
        "a": a,
        "b": b,
        "y": np.where(np.arange(3000) % 10, np.nan, truth),
    }
    found = identify(log, ["a", "b"], ["y"], method="nn")
    assert np.std(replay(found.plant, log).value("y") - truth) < 0.05 * truth.std()
    report(found, tmp_path / "report.html")
    assert "held-out last 30%" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_static_sensor_for_the_cstr_is_useful_but_no_match_for_the_ekf():
    errors = static_sensors()
    assert 2 * errors["ekf"] < errors["pls"] < 0.6 * errors["its mean"]
    assert errors["nn"] == pytest.approx(errors["pls"], rel=0.1)


def test_cross_validation_finds_how_many_components_matter():
    random = np.random.default_rng(0)
    causes = random.normal(size=(300, 2))
    x = causes @ random.normal(size=(2, 5)) + random.normal(0, 1e-3, (300, 5))
    y = causes @ [1, -2] + random.normal(0, 0.1, 300)
    log = dict(zip("abcde", x.T, strict=True)) | {"time": np.arange(300), "y": y}
    assert identify(log, list("abcde"), ["y"], method="pcr").order == 2


def test_the_error_is_that_of_the_held_out_end_and_the_gain_that_of_all_rows():
    a = np.tile([0.0, 1.0], 50)
    y = 2 * a + np.where(np.arange(100) < 70, 0, 0.5)
    found = identify({"time": np.arange(100), "a": a, "y": y}, ["a"], ["y"], method="pls")
    assert found.validation["y"].rmse == pytest.approx(0.5)
    assert found.validation["y"].fit == pytest.approx(50)
    assert "give y roughly" in found.verdict[0]
    assert found.gain[0, 0] == pytest.approx(2)
