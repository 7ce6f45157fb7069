"""MAT files in the shapes that MATLAB and Simulink save."""

import struct
import zlib

import numpy as np
import pytest
from scipy.io import savemat

from softsense import InputError, LogOptions, read_log

TIME = np.arange(6) * 2.0
T1, Q1 = 22.5 + TIME / 8, 50.0 * (TIME > 4)


@pytest.fixture
def read(tmp_path):
    def save_and_read(variables, version="5", **flags):
        savemat(tmp_path / "log.mat", variables, format=version, oned_as="column")
        return read_log(tmp_path / "log.mat", LogOptions(**flags))

    return save_and_read


def scope(time, **signals):
    entries = [(values, label.strip("_")) for label, values in signals.items()]
    return {"time": time, "signals": np.array(entries, [("values", "O"), ("label", "O")])}


SAMPLES = np.array(list(zip(TIME, T1, Q1, strict=True)), [("t", "O"), ("T1", "O"), ("Q1", "O")])
SHAPES = {
    "vectors and a setting": ({"T1": T1, "Q1": Q1, "t": TIME, "Ts": 2, "by": "me"}, "T1", "Q1"),
    "row vectors": ({"t": TIME[None], "T1": T1[None], "Q1": Q1[None]}, "T1", "Q1"),
    "a struct": ({"meas": {"Time": TIME, "T1": T1, "Q1": Q1.astype("u1")}}, "T1", "Q1"),
    "nested structs": ({"run": {"t": TIME, "y": {"T1": T1}, "u": {"Q1": Q1}}}, "T1", "Q1"),
    "a struct for each sample": ({"log": SAMPLES}, "T1", "Q1"),
    "a matrix": ({"data": np.c_[TIME, T1, Q1]}, "data_2", "data_3"),
    "To File": ({"ans": np.array([TIME, T1, Q1])}, "ans_2", "ans_3"),
    "tout and yout": ({"tout": TIME, "yout": np.c_[T1, Q1]}, "yout_1", "yout_2"),
    "a scope": ({"s": scope(TIME, T1=T1, Q1=Q1)}, "T1", "Q1"),
    "a scope with a mux": ({"s": scope(TIME, y=np.c_[T1, Q1])}, "y_1", "y_2"),
    "unlabelled scopes": ({"T": scope(TIME, _=T1), "Q": scope(TIME, _=Q1)}, "T", "Q"),
    "a scope with no time": ({"tout": TIME, "s": scope([], T1=T1, Q1=Q1)}, "T1", "Q1"),
    "coefficients beside": ({"num": [1, 2, 3], "t": TIME, "T1": T1, "Q1": Q1}, "T1", "Q1"),
}


@pytest.mark.parametrize(("variables", "temperature", "heater"), SHAPES.values(), ids=SHAPES)
def test_each_shape_gives_the_same_run(read, variables, temperature, heater):
    log = read(variables)
    assert log.time.tolist() == TIME.tolist()
    assert log.find(temperature, "").values.tolist() == T1.tolist()
    assert log.find(heater, "").values.tolist() == Q1.tolist()
    assert len(log.columns) == 3


def test_version_4_is_read(read):
    assert read({"t": TIME, "T1": T1}, version="4").time.tolist() == TIME.tolist()


def test_scopes_at_two_rates_keep_their_own_times(read):
    log = read({"fast": scope(TIME, T1=T1), "slow": scope(TIME[::2], Q1=Q1[::2])})
    np.testing.assert_equal(log.find("Q1", "").values, [0, np.nan, 0, np.nan, 50, np.nan])


def test_two_runs_are_not_mixed(read):
    runs = {"a": {"t": TIME, "T1": T1}, "b": {"t": TIME + 1, "T1": T1 + 5}}
    assert "'b'; --sheet" in read(runs).notes[0]
    second = read(runs, sheet="b")
    assert (second.time[0], second.find("T1", "").values[0]) == (1, 27.5)


HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
HUGE = zlib.compress(struct.pack("<II", 14, 2**32 - 8))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "7.3 .*'-v7'"),
        (HEADER, "no vector of numbers"),
        (HEADER + b"\x0f\0\0\0\x20\0\0\0junk", "not a readable MAT"),
        (HEADER + 2 * (struct.pack("<II", 15, len(HUGE)) + HUGE), "unpacks to more"),
    ],
    ids=["7.3", "empty", "damaged", "huge"],
)
def test_what_cannot_be_read_says_why(tmp_path, content, message):
    (tmp_path / "log.mat").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_log(tmp_path / "log.mat")


def test_the_fine_clock_of_a_real_cycler_is_taken(rig_data):
    log = read_log(rig_data / "cell/us06.mat")
    assert log.understood["time"] == "Time"
    assert log.period == pytest.approx(0.1, rel=0.02)
