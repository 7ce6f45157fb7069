import csv

import numpy as np
import pytest

from drivers.logs.csv_writer import csv_chunks


@pytest.fixture(autouse=True, params=["as installed", "without orjson"])
def encoder(request, monkeypatch):
    if request.param == "without orjson":
        monkeypatch.setattr("drivers.logs.csv_writer.orjson", None)


def test_floats_read_back_exactly_however_long_the_log():
    random = np.random.default_rng(0)
    values = random.normal(size=4500) * 10.0 ** random.integers(-300, 300, 4500)
    text = b"".join(csv_chunks({"time": np.arange(4500), "x": values})).decode()
    assert [float(row["x"]) for row in csv.DictReader(text.splitlines())] == values.tolist()


def test_times_numbers_and_words_keep_their_order_and_what_is_missing_is_empty():
    columns = {
        "time": np.array([0, 1_500_000], "datetime64[us]"),
        "a": np.array([np.nan, 0.5]),
        "status": ["fused", None],
        "b": np.array([2.0, np.nan]),
    }
    assert b"".join(csv_chunks(columns)).decode().splitlines() == [
        "time,a,status,b",
        "1970-01-01T00:00:00.000000Z,,fused,2.0",
        "1970-01-01T00:00:01.500000Z,0.5,,",
    ]
