import numpy as np
import pytest

from softsense import LogOptions, fit, load_plant, replay, simulate

WARM = [20.5, 20.75, 21, 21.25, 21.5, 21.75]


def column(read_text, heading, values, **flags):
    rows = " / ".join(f"{k},{value}" for k, value in enumerate(values))
    log = read_text(f"time,{heading} / {rows}", **flags)
    return log.columns[1].values, log.notes


@pytest.mark.parametrize(
    "code", ["+9.9E37", "-9.9E37", 9.91e37, -3.4028235e38, -9999, -999.9, -127, 65535, 85, 1023.75]
)
def test_a_code_among_readings_is_missing_with_a_note(read_text, code):
    values, notes = column(read_text, "T (°C)", [*WARM, code])
    np.testing.assert_equal(values, [*WARM, np.nan])
    assert "first on line 8; see --keep-fault-codes" in notes[0]
    kept, _ = column(read_text, "T (°C)", [*WARM, code], keep_fault_codes=True)
    assert kept[-1] == float(code)


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("T (°C)", [20, 40.5, 60, 80, 84, 85, 86]),
        ("T_set (°C)", [20, 20, 20, 20, 20, 20, 85]),
        ("T (°C)", [20, -40, -90.5, -127, -150]),
        ("position", [0, -4000, -8000, -9999]),
        ("pwm", [0, -127, 0, 127]),
        ("dac", [0, 65535, 0]),
        ("Q (%)", [*WARM, 85]),
    ],
)
def test_a_true_value_that_looks_like_a_code_stays(read_text, heading, values):
    found, notes = column(read_text, heading, values)
    assert (found.tolist(), notes) == (values, [])


def test_the_plant_shows_that_whole_numbers_are_a_temperature():
    columns = {
        "time": [0, 1, 2],
        "Q1": [0] * 3,
        "Q2": [0] * 3,
        "T1": [21] * 3,
        "T2": [21, -127, 21],
    }
    assert replay(load_plant("tclab"), columns, hide=["T2"]).scores["T2"].rows == 2
    kept = LogOptions(keep_fault_codes=True)
    assert replay(load_plant("tclab"), columns, hide=["T2"], options=kept).scores["T2"].rows == 3


def test_a_fit_is_the_same_with_codes_as_with_empty_cells():
    plant = load_plant("tclab")
    run = simulate(plant, duration=200, seed=1)
    free = list(plant.parameters)[:1]

    def fitted(code):
        readings = np.array(run["T1"])
        readings[50::40] = code
        return fit(plant, {**run, "T1": readings}, free, starts=1).plant.parameters[free[0]]

    assert fitted(9.9e37) == fitted(np.nan)


@pytest.mark.parametrize("word", ["+OVER", "ovf", "BURNOUT", "-1.#IND00", "+++++++"])
def test_a_recorder_s_word_for_a_fault_is_a_missing_value(read_text, table_of, word):
    log = read_text(f"time,T / 0,20.5 / 1,{word} / 2,21")
    assert table_of(log)["T"] == [20.5, None, 21]
    assert word in log.notes[0]


@pytest.mark.parametrize(("top", "first"), [(70, None), (90, 85)])
def test_85_is_a_code_in_a_warm_run_that_never_comes_near_it(read_text, table_of, top, first):
    rows = " / ".join(f"{k},{20.25 + (top - 20) * k / 100}" for k in range(1, 100))
    assert table_of(read_text(f"time,T (°C) / 0,85 / {rows}"))["T [°C]"][0] == first


def test_an_input_that_shows_a_code_is_held_and_the_estimate_is_not_good(tmp_path):
    """An empty cell only says that the input has not changed."""
    heater = [40, 40, "", -9999, -9999, 40]
    rows = [f"{k},{Q1},0,21.0{k},21.0{k}" for k, Q1 in enumerate(heater)]
    (tmp_path / "log.csv").write_text("\n".join(["time,Q1,Q2,T1,T2", *rows]))
    run = replay(load_plant("tclab"), tmp_path / "log.csv")
    assert [run[k].inputs["Q1"] for k in range(6)] == [40] * 6
    assert [k for k in range(6) if run[k].quality != "good"] == [3, 4]
    assert run[3].held == ["Q1"]
