"""Sizes are from the SI brochure and NIST's Special Publication 811."""

import math
import subprocess
import sys
from pathlib import Path

import pytest

from drivers.logs.headings import split_heading
from drivers.logs.units import UnitError, conversion
from softsense import InputError, LogOptions, load_plant, replay

SAME = [
    (250, "mPa", 0.25, "Pa"),
    (1.2, "MPa", 1.2e6, "Pa"),
    (1.2, "MPA", 12, "bar"),
    (1013.2, "hPa", 101.32, "KPA"),
    (1, "psi", 6894.757, "Pa"),
    (1, "mmH2O", 9.80665, "Pa"),
    (760, "Torr", 1, "atm"),
    (750, "mW", 0.75, "W"),
    (2, "MW", 2000, "kW"),
    (420, "uA", 0.42, "mA"),
    (420, "µA", 0.42, "ma"),
    (90, "L/h", 1.5, "l/min"),
    (3.6, "m3/h", 1, "L/s"),
    (3.6, "m³/hr", 60_000, "ML/MIN"),
    (1, "gpm", 3.785412, "lpm"),
    (90, "sec", 1.5, "min"),
    (77, "°F", 25, "degC"),
    (25, "C", 298.15, "K"),
    (25, "Deg C", 77, "F"),
    (25, "℃", 25, "ºC"),
    (6, "°C/min", 0.1, "K/s"),
    (3600, "C", 1, "Ah"),
    (1, "W/m2K", 0.1, "mW/(cm2 K)"),
    (1, "m s-1", 100, "cm/s"),
    (1, "m2.5/s", 60, "m^2.5/min"),
    (1, "kmol/m3", 1000, "mM"),
    (2, "M", 2, "mol/L"),
    (1, "mS/cm", 0.1, "S/m"),
    (1, "kΩ", 1000, "ohm"),
    (500, "mN m", 0.5, "Nm"),
    (60, "rpm", math.tau, "rad/s"),
    (60, "RPM", 1, "Hz"),
    (1, "1/s", 60, "rpm"),
    (180, "°", math.pi, "rad"),
    (1, "%", 10_000, "ppm"),
    (50, "%", 0.5, "1"),
    (1, "K/(% s)", 60, "K/(% min)"),
    (1, "cP", 1, "mPa s"),
    (500, "mJ", 0.5, "J"),
    (500, "mJ/s", 0.5, "W"),
    (500, "nM", 0.5, "uM"),
    (500, "uM", 0.0005, "mol/L"),
    (5, "mH", 0.005, "H"),
    (5, "mOhm", 5e-9, "MOhm"),
    (1, "g", 9.80665, "m/s2"),
    (77, "Â°F", 25, "?C"),
    (77, "\ufffdF", 25, "Grad C"),
]


@pytest.mark.parametrize(("value", "unit", "expected", "wanted"), SAME)
def test_a_quantity_keeps_its_size(value, unit, expected, wanted):
    factor, offset = conversion(unit, wanted)
    assert value * factor + offset == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("unit", "wanted"),
    [
        ("kg", "L"),
        ("W", "%"),
        ("Hz", "rad/s"),
        ("deg", "%"),
        ("mpa", "Pa"),
        ("MV", "V"),
        ("mj", "J"),
        ("ton", "kg"),
    ],
)
def test_another_dimension_or_an_open_prefix_is_an_error(unit, wanted):
    with pytest.raises(UnitError):
        conversion(unit, wanted)


@pytest.mark.parametrize("symbol", ["J", "W", "V", "A", "Pa", "N", "Hz", "Wh", "ohm", "T", "S"])
def test_a_small_m_before_a_symbol_is_milli(symbol):
    assert conversion(f"m{symbol}", symbol) == (0.001, 0)


@pytest.mark.parametrize(
    "unit",
    [
        "PV",
        "C0",
        "m^0",
        "ħ-9.9",
        "psig",
        "bar g",
        "slpm",
        "Nm3/h",
        "pH",
        "dBm",
        "-",
        "m**9**9**9",
        "a/" * 999,
        "mdegC",
    ],
)
def test_what_is_no_plain_unit_is_unknown(unit):
    assert conversion(unit, "V") is None


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("heat_mW", "heat", "mW"),
        ("feed L/h", "feed", "L/h"),
        ("Temp°F", "Temp", "°F"),
        ("Temp deg F", "Temp", "deg F"),
        ("Temp (°F) Ch1", "Temp Ch1", "°F"),
        ("Temp [°F] (top)", "Temp top", "°F"),
        ("h (W/(m2 K))", "h", "W/(m2 K)"),
        ("Temp, F (LGR S/N: 1)", "Temp", "F"),
        ("flow_ml_min", "flow", "ml/min"),
        ("speed_m_per_s", "speed", "m/s"),
        ("timeMs", "time", "ms"),
        ("timestamp.ms", "timestamp", "ms"),
        ("levelCm", "level", "cm"),
        ("TempDegF", "Temp", "degf"),
        ("p_psig", "p", "psig"),
        *((name, name, "") for name in ("tempMin", "times", "timestamp", "Tank pH")),
        ("Response (Trigger)", "Response", "Trigger"),
        *((name, name, "") for name in ("T_rad", "p_atm", "Pump A2", "Tank A", "T_in", "c_Na")),
    ],
)
def test_a_heading_gives_up_its_unit_and_no_more(heading, name, unit):
    assert split_heading(heading) == (name, unit)


def bound(folder, heading, **flags):
    (folder / "log.csv").write_text(f"time,Q1,Q2,T1,{heading}\n0,0,0,21,21\n")
    return replay(load_plant("tclab"), folder / "log.csv", options=LogOptions(**flags))


def test_an_unknown_unit_is_said_and_a_wrong_one_refused(tmp_path):
    assert "no conversion from 'arb' is known" in bound(tmp_path, "T2 (arb)").notes[0]
    with pytest.raises(InputError, match=r"mW cannot be converted to degC.*--unit T2=degC"):
        bound(tmp_path, "T2 (mW)")
    assert bound(tmp_path, "T2 (mW)", unit={"T2": "degC"}).notes == []


@pytest.mark.parametrize("heading", ["T_h", "T_m", "T_min"])
def test_a_subscript_that_spells_another_dimension_is_no_error(tmp_path, heading):
    assert "taken to mean degC" in bound(tmp_path, heading, map={"T2": heading}).notes[0]


@pytest.mark.parametrize(
    ("headings", "units"),
    [
        ("temp_F,tempC,current_A", ["F", "C", "A"]),
        ("Temp A,Temp B,Temp C", ["", "", ""]),
        ("T_F,C_A,Pump A", ["", "", ""]),
    ],
)
def test_a_last_letter_is_a_unit_if_it_suits_the_quantity(read_text, headings, units):
    assert [column.unit for column in read_text(f"{headings} / 1,2,3").columns] == units


def test_thousands_written_as_k_are_not_kelvin(read_text):
    log = read_text("time,n / 0,900 / 1,1.2 K")
    with pytest.raises(InputError, match=r"line 3.*unformatted"):
        log.numbers(log.find("n", ""))


def test_each_prefix_reaches_the_plant(tmp_path):
    units = {"dp": "Pa", "p_feed": "Pa", "heat": "W", "p_room": "Pa", "feed": "L/min", "cell": "mA"}
    (tmp_path / "rig.toml").write_text(
        'format = 1\nname = "rig"\nperiod = 1\n'
        + "".join(
            f'[states.{name}]\nunit = "{unit}"\nrate = "0"\ninitial = 0\nsd = 1\nnoise = 1\n'
            f"[measurements.{name}]\nnoise = 1\n"
            for name, unit in units.items()
        )
    )
    log = Path(__file__).parent / "cases/units_case_and_prefix.csv"
    result = replay(load_plant(tmp_path / "rig.toml"), log, hide=list(units))
    first_row = [result.references[name][1][0] for name in units]
    assert first_row == pytest.approx([0.25, 1.2e6, 0.75, 101_320, 1.5, 0.42], rel=1e-12)


def test_pint_is_not_loaded_for_another_spelling(tmp_path):
    (tmp_path / "log.csv").write_text("t (ms),Q1 (pct),Q2,T1 (°C),T2 (C)\n0,0,0,21,21\n", "utf-8")
    program = (
        "import sys, softsense as s; s.replay(s.load_plant('tclab'), sys.argv[1]);"
        "sys.exit('pint' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "log.csv"], check=True)
