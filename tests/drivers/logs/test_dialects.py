"""One table, written in dialects drawn at random, comes back; and damage brings only messages."""

import contextlib
import random
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from drivers.logs.dialect import MAX_LINE
from softsense import InputError, read_log

START = datetime(2026, 3, 14, 23, 59, 50, tzinfo=UTC)
UNITS = {"T_tank": "°C", "Flow": "L/min", "Druck": "kPa"}
CLOCKS = {
    "time": lambda t: f"{t.timestamp() - START.timestamp():.2f}",
    "ms": lambda t: f"{1000 * (t.timestamp() - START.timestamp()):.0f}",
    "epoch": lambda t: f"{1000 * t.timestamp():.0f}",
    "Timestamp": lambda t: t.isoformat(),
    "Datum": lambda t: f"{t:%d.%m.%Y %H:%M:%S.%f}",
    "Date": lambda t: f"{t:%m/%d/%y %I:%M:%S.%f %p}",
    "Logged": lambda t: f"{t:%y/%m/%d %H:%M:%S}:{t.microsecond // 1000:03}",
    "Stamp": lambda t: f"{t:%Y-%m-%d-%H-%M-%S.%f}",
    "Clock": lambda t: f"{t:%H:%M:%S.%f}",
}
ABOVE = [
    [],
    [["Run 7"], []],
    [["# logger 2.1"]],
    [["Operator", "Lab"], ["Rate", "4"], ["Started", "2026-03-14"]],
    [["Channel", "Type", "Gain", "Offset"], *([f"10{k}", "K", "1", "0"] for k in range(5))],
]
BELOW = [[], [[]], [["# end"]], [[], ["[Events]"], ["No", "What"], ["1", "start"], ["2", "stop"]]]


def written(draw, seconds, table):
    delimiter = draw.choice(",;\t|")
    decimal = "." if delimiter == "," else draw.choice(".,")
    missing, quote = draw.choice(["", "NaN", "null", "#N/A"]), draw.choice(["", '"'])
    clock = draw.choice(list(CLOCKS))
    stamps = [CLOCKS[clock](START + timedelta(seconds=t)) for t in seconds]
    if clock == "time":
        stamps = [stamp.replace(".", decimal) for stamp in stamps]
    cells = {
        name: [missing if np.isnan(v) else f"{v:.2f}".replace(".", decimal) for v in values]
        for name, values in table.items()
    }
    layout = draw.choice(["wide", "units below", "in turns", "stacked"])
    form = draw.choice(["{} ({})", "{} [{}]"])
    if layout == "wide":
        rows = [[clock, *(form.format(name, UNITS[name]) for name in table)]]
        rows += zip(stamps, *cells.values(), strict=True)
    elif layout == "units below":
        rows = [[clock, *table], ["", *UNITS.values()], *zip(stamps, *cells.values(), strict=True)]
    else:
        pairs = [(k, name) for name in table for k in range(len(seconds))]
        pairs = sorted(pairs, key=lambda pair: pair[0]) if layout == "in turns" else pairs
        rows = [[clock, "Series", "Value", "Unit"]]
        rows += ([stamps[k], name, cells[name][k], UNITS[name]] for k, name in pairs)
    end = draw.choice(["", delimiter]) + draw.choice(["\n", "\r\n", "\r"])
    lines = (
        delimiter.join(cell if cell[:1] == "#" else quote + cell + quote for cell in row) + end
        for row in [*draw.choice(ABOVE), *rows, *draw.choice(BELOW)]
    )
    return "".join(lines).encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def assert_comes_back(path, seed):
    draw, numbers = random.Random(seed), np.random.default_rng(seed)
    seconds = np.arange(draw.randint(5, 60)) * draw.choice([0.25, 1.0, 5.0])
    table = {name: numbers.uniform(-50, 200, len(seconds)).round(2) for name in UNITS}
    table["Flow"][numbers.integers(len(seconds), size=2)] = np.nan
    path.write_bytes(written(draw, seconds, table))
    log = read_log(path)
    np.testing.assert_allclose(log.time - log.time[0], seconds, atol=1e-6, err_msg=f"seed {seed}")
    for name, values in table.items():
        column = log.find(name, f"seed {seed}")
        np.testing.assert_equal(log.numbers(column), values, err_msg=f"seed {seed}")
        assert column.unit == UNITS[name]


@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 1000), marks=pytest.mark.slow)]
)
def test_a_table_comes_back_from_any_dialect(tmp_path, seeds):
    for seed in seeds:
        assert_comes_back(tmp_path / "log.csv", seed)


CASES = Path(__file__).parent / "cases"
TEXTS = [
    p.read_bytes()
    for p in sorted(CASES.iterdir())
    if p.suffix in (".csv", ".lvm", ".log", ".txt", ".dat")
]
PIECES = [bytes([c]) for c in b',;\t|"\n\r :=-/.[]()#%09eE\0\xff'] + [
    *(word.encode() for word in ["time", "_value", "nan", "inf", "1e999", "9" * 400, "²", "٣"]),
    *(b"2024-03-02 ", b"12:00:00", b" -> ", b"X_Value\t", b"\nt,a\n", b"\n\n", b" ms"),
]


def damaged(draw, texts=TEXTS):
    content = draw.choice(texts)
    for _ in range(draw.randint(1, 8)):
        start = draw.randrange(len(content) + 1)
        stop = start + draw.choice([0, 0, 1, 3, 30, 300])
        other = draw.choice([content, content, draw.choice(texts)])
        place = draw.randrange(len(other) + 1)
        piece = draw.choice([b"", draw.choice(PIECES), other[place : place + draw.randint(1, 300)]])
        content = content[:start] + piece * draw.choice([1, 1, 1, 2, 50]) + content[stop:]
    return content


def test_a_damaged_file_is_read_or_gets_a_message(tmp_path):
    read = 0
    for seed in range(200):
        (tmp_path / "log.csv").write_bytes(damaged(random.Random(seed)))
        with contextlib.suppress(InputError):
            log = read_log(tmp_path / "log.csv")
            assert {len(c.text or c.values) for c in log.columns} == {len(log.lines)}
            assert log.time is None or (np.diff(log.time) >= 0).all()
            read += 1
    assert read > 20


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("rows_before", [1, 3000])
def test_the_limit_on_a_line_is_the_stated_one(tmp_path, quote, rows_before):
    def read(length):
        remark = quote + "x" * (length - len(f"{rows_before},,7") - 2 * len(quote)) + quote
        rows = "".join(f"{k},a,1\r\n" for k in range(rows_before))
        content = f"time,remark,T\r\n{rows}{rows_before},{remark},7\r\n"
        (tmp_path / "log.csv").write_bytes(content.encode())
        return read_log(tmp_path / "log.csv")

    assert read(MAX_LINE).find("T", "").values[-1] == 7
    with pytest.raises(InputError, match=f"line {rows_before + 2}: .* limit of 1048576 characters"):
        read(MAX_LINE + 1)


def test_a_point_far_down_among_decimal_commas_is_not_taken_for_one(read_text):
    rows = [f"{k};{k},5" for k in range(3000)]
    assert read_text(" / ".join(["t;T", *rows])).find("T", "").values[2000] == 2000.5
    rows[2000] = "2000;2.000"
    assert "line 2002" in read_text(" / ".join(["t;T", *rows])).find("T", "").fault
