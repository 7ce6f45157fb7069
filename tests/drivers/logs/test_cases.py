"""Made-up files in the shapes that real loggers write, each against its known content."""

import json
import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from softsense import InputError, LogOptions, read_log

CASES = Path(__file__).parent / "cases"
NOON = "2024-03-02 12:00:00"
GAP = np.nan
# Rows, period, span and start; then by name: the unit, and the values of some rows from 0.
EXPECTED = {
    "campbell_toa5.dat": (
        (10, 0.25, 2.25, "2024-03-02 12:00:00.5"),
        {"T_tank": ("Deg C", {0: 41.25, 4: GAP}), "P_line": ("kPa", {0: 131.4})},
    ),
    "hobo_year_first.csv": (
        (10, 1200, 8490, "2025-03-14 23:00:00"),
        {"Temp top": ("°C", {0: 6.214, 7: GAP}), "Temp bottom": ("°C", {0: 4.038})},
    ),
    "hobo_fahrenheit.csv": (
        (9, 600, 4400, "2023-05-07 04:20:00"),
        {"Temp": ("°F", {0: 77}), "RH": ("%", {0: 58.25})},
    ),
    "keysight_benchlink.csv": (
        (12, 5, 54.985, "2024-03-21 09:15:00.062"),
        {"101 <25>": ("C", {0: 54.512}), "Alarm 102": ("", {8: 0, 9: 2})},
    ),
    "influx_annotated.csv": (
        (5, 10, 40, "2024-03-02 12:10:00.25"),
        {"level A": ("", {0: 0.412}), "temp A": ("", {0: 31.5}), "temp B": ("", {0: 27.2})},
    ),
    "grafana_series_as_rows.csv": (
        (6, 10, 50, "2024-03-02 11:00:00"),
        {"Inlet": ("", {0: 35.5}), "Outlet": ("", {0: 29.1, 2: GAP})},
    ),
    "bioreactor_sections.csv": (
        (6, 120, 600, "2024-03-02 08:02:00"),
        {"Unit 1.T1.PV": ("°C", {0: 29.85}), "Unit 1.DO1.PV": ("%DO", {3: GAP})},
    ),
    "two_clocks.csv": ((12, 0.25, 2.75, None), {"T1": ("°C", {0: 23.1}), "Q1": ("%", {0: 40})}),
    "arduino_ms.csv": ((10, 0.5, 4.5, None), {"temp": ("", {0: 21.5}), "pwm": ("", {0: 40})}),
    "arduino_serial_monitor.txt": (
        (10, 1.009, 9, None),
        {"2": ("", {0: 21.5, 9: 22.4}), "3": ("", {0: 40, 9: 60})},
    ),
    "tera_term.log": (
        (10, 1.009, 9, "2024-03-02 12:01:02.345"),
        {"2": ("", {0: 21.5, 9: 22.4}), "3": ("", {0: 40, 9: 60})},
    ),
    "putty_capture.log": ((10, 1, 9, None), {"BathTemp": ("", {0: 44.15, 9: 47.3})}),
    "dashed_stamps.csv": (
        (8, 30, 211, "2024-03-02 12:01:02"),
        {"T_oven": ("C", {0: 80.4}), "air": ("ml/min", {0: 50})},
    ),
    "spare_headings_latin1.txt": (
        (8, 1, 7, None),
        {"Tubo 1": ("", {0: 33.104215}), "Água": ("", {0: 19.250731})},
    ),
    "matlab_vectors.mat": ((10, 2, 18, None), {"T1": ("", {9: 25.2}), "Q1": ("", {2: 0, 3: 50})}),
    "simulink_struct_with_time.mat": (
        (10, 2, 18, None),
        {"T1": ("", {0: 22.5, 9: 25.2}), "Q1": ("", {2: 0, 3: 50})},
    ),
    "table.parquet": ((10, 2, 18, NOON), {"T1": ("", {0: 22.5, 4: GAP}), "Q1": ("", {3: 50})}),
    "excel_97.xls": ((10, 2, 18, NOON), {"T1": ("°C", {0: 22.5}), "Q1": ("%", {3: 50})}),
    "labview_two_segments.lvm": (
        (10, 1, 12, None),
        {"X_Value": ("s", {4: 4, 5: 10, 6: 10.5}), "Temperature": ("Deg C", {5: 25.5})},
    ),
    "labview_two_rates.lvm": (
        (10, 0.5, 4.5, None),
        {"Temperature": ("Deg C", {9: 25.9}), "Voltage": ("Volts", {0: 1.5, 1: GAP, 8: 1.54})},
    ),
    "labview_start_times.tdms": (
        (11, 1, 10, NOON),
        {
            "T1": ("degC", {0: 25, 8: GAP}),
            "T2": ("degC", {2: GAP, 3: 30}),
            "Level": ("m", {1: GAP, 2: 0.5, 10: GAP}),
        },
    ),
    "units_case_and_prefix.csv": ((6, 1, 5, None), {"dp": ("mPa", {0: 250})}),
    "fault_codes.csv": (
        (12, 1, 11, None),
        {"T1": ("°C", {4: GAP}), "T2": ("°C", {6: GAP}), "T_room": ("°C", {7: 20.9, 8: GAP})},
    ),
}
WITH_NO_TIME = ("putty_capture.log", "spare_headings_latin1.txt")


@pytest.mark.parametrize("path", sorted(CASES.glob("[a-z]*")), ids=lambda path: path.name)
def test_each_file_gives_its_content(path):
    (rows, period, span, start), columns = EXPECTED[path.name]
    log = read_log(path, LogOptions(period=1 if path.name in WITH_NO_TIME else None))
    assert (len(log.lines), log.period, np.ptp(log.time)) == pytest.approx((rows, period, span))
    assert log.dated == bool(start)
    if start:
        instant = datetime.fromisoformat(start).replace(tzinfo=UTC).timestamp()
        assert log.start == pytest.approx(instant, abs=1e-6, rel=0)
    for name, (unit, values) in columns.items():
        column = log.find(name, "")
        assert (column.name, column.unit) == (name, unit)
        np.testing.assert_equal(log.numbers(column)[list(values)], list(values.values()))


def test_inspect_says_what_was_chosen_and_passed_over(lab):
    found = json.loads(lab.command("inspect", CASES / "bioreactor_sections.csv", "--json").stdout)
    assert (found["table"], found["header_line"]) == ("TrackData1", 14)
    assert (found["time"], found["other_clocks"]) == ("Timestamp", "Duration")
    assert "'TrackData2' (line 25, 6 rows)" in found["notes"][0]


def test_the_other_vessel_has_its_own_names():
    log = read_log(CASES / "bioreactor_sections.csv", LogOptions(sheet="TrackData2"))
    assert log.find("Unit 2.T2.PV", "").values[0] == 28.35


def test_parquet_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="extra `parquet`"):
        read_log(CASES / "table.parquet")


@pytest.mark.parametrize("name", ["table.parquet", "excel_97.xls", "matlab_vectors.mat"])
def test_half_of_a_binary_file_gets_a_message(tmp_path, name):
    content = (CASES / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2 - 1])
    with pytest.raises(InputError, match="not a readable"):
        read_log(tmp_path / name)
