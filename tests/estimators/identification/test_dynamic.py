import numpy as np
import pytest
from scipy.signal import lfilter

from estimators.identification.polynomial import polynomial
from estimators.identification.signals import Signal, resample
from softsense import (
    InputError,
    identify,
    load_plant,
    replay,
    simulate,
)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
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
    true = {letter: [1] for letter in "acd"} | SYSTEMS[method]
    noise_response = lfilter(true["c"], np.convolve(true["a"], true["d"]), np.eye(200)[0])
    free_run_rmse = 0.3 * np.linalg.norm(noise_response)
    assert found.validation["y"].rmse == pytest.approx(free_run_rmse, rel=0.1)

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
        ({"y": np.where(np.arange(400) % 20, np.nan, np.arange(400))}, "known at only 5%"),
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


def test_a_change_in_the_held_out_end_shows_in_the_validation_and_reaches_the_final_model():
    u = np.random.default_rng(0).choice([-1.0, 1.0], 1000)
    gain = np.where(np.arange(1000) < 700, 1, 2)
    log = {"time": np.arange(1000), "u": u, "y": gain * np.roll(u, 1)}
    found = identify(log, ["u"], ["y"], method="arx", order=1, degrees={"a": 0})
    assert found.validation["y"].rmse == pytest.approx(1, abs=0.01)
    assert found.gain[0, 0] == pytest.approx(1.3, abs=0.01)


def test_inputs_that_move_together_are_refused():
    log = response(SYSTEMS["arx"], 400)
    with pytest.raises(InputError, match="move together"):
        identify(log | {"v": 2 * log["u"]}, ["u", "v"], ["y"], method="subspace")


def test_resampling_averages_a_held_input_and_interpolates_an_output():
    times = np.array([0, 0.5, 2, 3.5, 4])
    u = Signal("u", times, np.array([0, 4, 1, 3, 5.0]))
    data = resample("log", times, [u], [Signal("y", times, 10 * times)], period=2)
    assert data.time.tolist() == [0, 2, 4]
    assert data.u.ravel().tolist() == [3, 1.5, 5]
    assert data.y.ravel().tolist() == [0, 20, 40]
