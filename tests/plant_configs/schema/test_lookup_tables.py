from copy import deepcopy

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from softsense import Estimator, InputError, Sample, fit, load_plant, save_plant, simulate
from tests.plants import plant

X, Y = [-1.0, 0.0, 0.3, 2.0], [10.0, 20.0, 50.0]
ROWS = np.random.default_rng(0).normal(size=(4, 3))
CURVE = {"x": X, "values": ROWS[:, 0].tolist()}
TABLES = {"tables": {"curve": CURVE, "map": {"x": X, "y": Y, "rows": ROWS.tolist()}}}


def test_tables_agree_with_scipy_between_their_points_and_beyond():
    outputs = {
        "inline": f"interp(u/20, {X}, {CURVE['values']})",
        "named": "interp(u/20, curve)",
        "both": "interp(u/20, 30 - u, map)",
    }
    estimator = Estimator(plant(overrides=TABLES | {"outputs": outputs}))
    beyond = {"bounds_error": False, "fill_value": None}
    curve = RegularGridInterpolator([X], ROWS[:, 0], **beyond)
    surface = RegularGridInterpolator([X, Y], ROWS, **beyond)
    for u in [-90.0, -20.0, -7.0, 0.0, 3.0, 6.0, 15.0, 40.0, 77.0]:
        _, estimate = estimator.step(estimator.initial_state(), Sample(0, {"u": u}))
        assert estimate.value("named") == pytest.approx(curve([u / 20])[0], abs=1e-12)
        assert estimate.value("inline") == estimate.value("named")
        assert estimate.value("both") == pytest.approx(surface([u / 20, 30 - u])[0], abs=1e-12)


def test_a_filter_that_starts_off_the_table_finds_its_way_back():
    sensor = {"equals": "interp(x, [0, 0.5, 1], [3.0, 3.6, 4.2])", "noise": 0.01}
    still = {"rate": "0", "initial": 1.5, "sd": 1}
    estimator = Estimator(plant(overrides={"states.x": still, "measurements": {"y": sensor}}))
    _, estimate = estimator.step(estimator.initial_state(), Sample(0, {}, {"y": 3.6}))
    assert estimate.value("x") == pytest.approx(0.5, abs=1e-3)


def test_fit_shapes_a_curve_and_the_file_keeps_it(tmp_path):
    def valve(values):
        changes = {"tables.valve": {"x": [0, 1, 2], "values": values}, "states.x.noise": 0}
        changes["states.x.rate"] = "(interp(u, valve) - x) / tau"
        return plant(overrides=changes | {"measurements.x.noise": 0.001})

    time = np.arange(300.0)
    u, x = np.repeat([0.2, 1.7, 0.9, 2.0, 0.0], 60), [0.0]
    for level in np.interp(u[:-1], [0, 1, 2], [0.5, 3.0, 4.0]):
        x.append(level + (x[-1] - level) * np.exp(-0.1))
    found = fit(valve([1, 2, 3]), {"time": time, "u": u, "x": x}, ["valve"], starts=1)
    values = [found.parameters[f"valve_{i}"].value for i in (1, 2, 3)]
    assert values == pytest.approx([0.5, 3.0, 4.0], abs=1e-3)
    save_plant(found.plant, tmp_path / "fitted.toml")
    assert load_plant(tmp_path / "fitted.toml").fingerprint() == found.plant.fingerprint()


def test_the_simulator_reads_tables_too():
    changes = {"states.x": {"rate": "interp(u, curve)", "initial": 0}, "inputs.u.nominal": 1}
    log = simulate(plant(overrides=TABLES | changes), 5, 0)
    assert log["x_true"][-1] == pytest.approx(5 * np.interp(1, X, ROWS[:, 0]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs.y": "interp(x, curv)"}, "outputs.y.equals: unknown table 'curv'"),
        ({"outputs.y": "2*curve"}, "curve is a table"),
        ({"outputs.y": "interp(x, map)"}, r"interp\(x, y, map\)"),
        ({"tables.curve.values": [1, 2]}, "tables.curve.values: expected 4"),
        ({"tables.curve.values.0": "x"}, "tables.curve: unknown parameter 'x'"),
        ({"tables.curve.x.0": 5}, "tables.curve.x: .*must rise"),
        ({"tables.map.rows.1": [1]}, "tables.map.rows: expected 4 rows of 3"),
        ({"tables.curve.values": [1] * 100_000}, "limit of 1000"),
        ({"tables.tau": CURVE}, "also in"),
        (
            {
                "tables.curve": {"x": list(range(1000)), "values": [0] * 1000},
                "outputs.y": " + ".join(["interp(x, curve)"] * 6),
            },
            "over 5000 points",
        ),
    ],
)
def test_a_wrong_table_is_refused_with_place_and_cause(changes, message):
    with pytest.raises(InputError, match=message):
        plant(overrides=deepcopy(TABLES) | changes)
