import sys
from pathlib import Path

import numpy as np
import pytest

from softsense import InputError, fit, identify, load_plant, read_log, replay, simulate

pandas = pytest.importorskip("pandas")
TCLAB = load_plant("tclab")
RUN = {name: np.asarray(v) for name, v in simulate(TCLAB, duration=300, seed=1).items()}
FRAME = pandas.DataFrame(RUN)
ELAPSED = pandas.to_timedelta(RUN["time"], "s")
UNTIMED = FRAME.drop(columns="time")
FRAMES = {
    "a column": FRAME,
    "a named index": FRAME.set_index("time"),
    "an index and a column": FRAME.set_index("time", drop=False),
    "durations": UNTIMED.set_axis(ELAPSED),
    "dates in a zone": UNTIMED.set_axis(pandas.Timestamp("2026-03-14", tz="Asia/Tokyo") + ELAPSED),
    "types that may lack": FRAME.convert_dtypes().assign(remark="fine"),
    "kelvin": FRAME.assign(T1=FRAME.T1 + 273.15).rename(columns={"T1": "T1 [K]"}),
    "long": FRAME.melt("time", ["Q1", "Q2", "T1", "T2"]),
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_data_frame_replays_as_its_columns_do(frame):
    np.testing.assert_allclose(replay(TCLAB, frame).value("H1"), replay(TCLAB, RUN).value("H1"))


def test_fit_and_identify_take_one():
    fits = (fit(TCLAB, log, ["p1"], starts=1).plant.parameters["p1"] for log in (FRAME, RUN))
    assert next(fits) == next(fits)
    models = (identify(log, ["Q1"], ["T1"], method="arx", order=1).plant for log in (FRAME, RUN))
    assert next(models).fingerprint() == next(models).fingerprint()


def test_a_log_goes_out_and_comes_back_with_its_dates_and_units():
    log = read_log(Path(__file__).parent / "cases/hobo_fahrenheit.csv")
    frame = log.to_pandas()
    assert frame.index[0] == pandas.Timestamp("2023-05-07 04:20", tz="UTC")
    assert (frame["Temp"].iloc[0], frame["End Of File"].iloc[-1]) == (77, "Logged")
    again = read_log(frame)
    assert (again.start, again.time.tolist()) == (log.start, log.time.tolist())
    assert again.find("Temp", "").unit == "°F"


def test_a_replay_gives_what_it_writes(tmp_path):
    result = replay(TCLAB, FRAME)
    result.write(tmp_path / "out.csv")
    written = pandas.read_csv(tmp_path / "out.csv", index_col="time")
    pandas.testing.assert_frame_equal(result.to_pandas(), written)
    assert result.to_pandas().attrs["units"]["H1_sd"] == "degC"


def test_pandas_is_needed_only_when_asked_for(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    result = replay(TCLAB, RUN)
    with pytest.raises(InputError, match="pip install pandas"):
        result.to_pandas()
