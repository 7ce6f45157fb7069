import json

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.calibration import static_sensors
from benchmarks.real_rigs import judge_tclab
from estimators.identification.polynomial import polynomial
from softsense import InputError, identify, load_plant, replay, report, simulate
from tests.processes import errors_in_sd, overrides


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_van_de_vusse_in_open_loop(seed, centred):
    log = simulate(load_plant("van_de_vusse", {"simulation.noise": False}), 3600, seed)
    u, y = (log[name] - centred * log[name].mean() for name in ("u", "x2_true"))
    found = identify({"time": log["time"], "u": u, "y": y}, ["u"], ["y"])
    assert found.order == 2
    assert found.gain[0, 0] == pytest.approx(0.016, rel=0.01)
    assert all(abs(complex(*pole) - 0.875) < 0.01 for pole in found.poles)


@pytest.mark.parametrize("order", [2, None])
def test_van_de_vusse_in_closed_loop(order):
    random, (x1, x2, z), rows = np.random.default_rng(0), (2.5, 1, 25), []
    targets = np.repeat(1 + 0.1 * (-1) ** np.arange(40), random.integers(30, 151, 40))
    for k, target in enumerate(targets[:1001]):
        y = x2 + random.normal(0, 1e-4)
        u, z = 50 * (target - y) + z, z + 3.75 * (target - y)
        rows.append((3.6 * k, u, y))
        rates = [-50 * x1 - 10 * x1**2 + (10 - x1) * u, 50 * x1 - 100 * x2 - x2 * u]
        x1, x2 = [x1, x2] + 1e-3 * (rates + random.normal(0, 0.1, 2))
    log = dict(zip(("time", "u", "y"), np.transpose(rows), strict=True))
    assert identify(log, ["u"], ["y"], order=order).gain[0, 0] == pytest.approx(0.016, rel=0.1)


SYSTEMS = {
    "arx": {"a": [1, -1.5, 0.7], "b1": [0, 1, 0.5]},
    "armax": {"a": [1, -1.5, 0.7], "b1": [0, 1, 0.5], "c": [1, -1, 0.2]},
    "bj": {"f": [1, -1.5, 0.7], "b1": [0, 1, 0.5], "c": [1, 0.5, 0.3], "d": [1, -0.9, 0.4]},
}


def response(system, rows=6000):
    random, p = np.random.default_rng(0), {letter: [1] for letter in "acdf"} | system
    u, e = random.choice([-1.0, 1.0], rows), random.normal(0, 0.3, rows)
    y = lfilter([1], p["a"], lfilter(p["b1"], p["f"], u) + lfilter(p["c"], p["d"], e))
    return {"time": np.arange(rows), "u": u + 40, "y": y + 300}


@pytest.mark.parametrize("method", SYSTEMS)
def test_a_known_system_is_recovered_and_its_plant_file_predicts_as_its_polynomials_do(method):
    log = response(SYSTEMS[method])
    found = identify(log, ["u"], ["y"], method=method, order=2)
    (p,) = found.polynomials
    for letter, coefficients in SYSTEMS[method].items():
        assert p[letter] == pytest.approx(coefficients, abs=0.05)
    assert found.validation["y"].white
    assert found.validation["y"].one_step_rmse == pytest.approx(0.3, rel=0.05)

    u, y = log["u"][:, None], log["y"][:, None]
    model = polynomial(u, y, {letter[0]: 2 for letter in SYSTEMS[method]}, 1)
    driven = lfilter(p["b1"], p["f"], log["u"] - model.u0)
    errors = lfilter(p["d"], p["c"], lfilter(p["a"], [1], log["y"] - model.y0) - driven)
    predicted = model.outputs(model.states(np.zeros(len(model.Phi)), u, y))
    np.testing.assert_allclose((y - predicted).ravel(), errors, atol=1e-9)
    live = replay(found.plant, log).part("innovation").ravel()
    np.testing.assert_allclose(live[200:], errors[200:], atol=1e-7)


def test_a_smooth_input_invents_no_fast_dynamics():
    random = np.random.default_rng(0)
    u = np.sin(
        np.outer(np.arange(1500), np.linspace(0.01, 0.3, 40)) + random.uniform(0, 7, 40)
    ).sum(axis=1)
    y = lfilter([0, 0.005], [1, -1.86, 0.865], u + 0.02 * u**2) + random.normal(0, 0.02, 1500)
    plant = identify({"time": np.arange(1500), "u": u, "y": y}, ["u"], ["y"], order=6).plant
    runs = [
        replay(plant, {"time": np.arange(20), "u": [u[0] + size] * 20, "y": y[:20]}, hide=["y"])
        for size in (0, 1)
    ]
    expected = lfilter([0, 0.005], [1, -1.86, 0.865], np.ones(20))
    np.testing.assert_allclose(runs[1].value("y") - runs[0].value("y"), expected, atol=0.15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": np.ones(400)}, "too little excitation: u never changes"),
        ({"u": np.arange(400) > 350}, "does not change in the part that is fitted"),
        ({"y": np.where(np.arange(400) % 10, np.nan, np.arange(400))}, "known at only 10%"),
        (response(SYSTEMS["arx"], 25), "too few rows"),
    ],
)
def test_data_that_will_not_do_is_refused_plainly(changes, message):
    with pytest.raises(InputError, match=message):
        identify(response(SYSTEMS["arx"], 400) | changes, ["u"], ["y"])


def test_an_unstable_result_and_a_poor_input_are_called_so():
    growing = response({"a": [1, -1.01], "b1": [0, 1]}, 400)
    assert "is unstable" in " ".join(identify(growing, ["u"], ["y"], order=1).verdict)
    one_tone = response(SYSTEMS["arx"], 400) | {"u": np.sin(np.arange(400) / 5)}
    assert "Too little excitation" in " ".join(identify(one_tone, ["u"], ["y"], order=2).verdict)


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


def test_a_static_sensor_for_the_cstr_is_useful_but_no_match_for_the_ekf():
    errors = static_sensors()
    assert errors["ekf"] < errors["pls"] < errors["its mean"]


def test_an_identified_plant_runs_live_and_finds_a_level_that_has_no_sensor(lab):
    borrowed = ["--set", "measurements.h3.noise=0.02"]
    lab.command(
        "sim", "quadruple_tank", "--duration", 6000, "--seed", 2, "--out", "log.csv", *borrowed
    )
    columns = ["--inputs", "v1,v2", "--outputs", "h1,h2,h3", "--unmeasured", "h3"]
    files = ["--like", "quadruple_tank", "--out", "box.toml", "--report", "box.html", "--json"]
    found = json.loads(lab.command("identify", "log.csv", *columns, *files).stdout)
    assert np.array(found["gain"])[2] == pytest.approx([0, 2 * 1.634 / 3], abs=0.1)
    sim = lab.sim("quadruple_tank", {"devices.plc.timeout": 5}, 40, ["--truth", "truth.csv"])
    wiring = {"devices.plc.port": int(sim.place.split(":")[1]), "devices.plc.timeout": 5}
    service = lab.serve("box.toml", "--speed", 40, *overrides(wiring))
    service.until(lambda e: e["seq"] > 400 and e["quality"] == "good")
    assert np.sqrt(np.mean(errors_in_sd(service, lab.folder / "truth.csv", "h3") ** 2)) < 2.5
    assert service.estimate()["values"]["h3"]["sd"] < 0.15


def test_a_model_from_one_real_run_follows_another(rig_data):
    scores = [score for label, score in judge_tclab(rig_data) if "identified" in label]
    assert [score.rmse < 0.25 * 6.7 for score in scores] == [True, True]  # T2's own sd is 6.7 K
