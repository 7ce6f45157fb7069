"""Relatives of the files in cases/. `@` is the time in seconds; ` / ` ends a line."""

from datetime import UTC, datetime

import pytest

from softsense import InputError

D = "2024-03-02"
RUN = {"@": [0, 1, 2], "T": [20.5, 21, 21.5], "Q": [0, 40, 40]}
ROWS = "0,20.5,0 / 1,21,40 / 2,21.5,40"
SETTINGS = " / ".join(f"{k},K,{k}0,1,0" for k in range(1, 9))
NUMBERED = {"@": RUN["@"], "2": RUN["T"], "3": RUN["Q"]}
TWO = {"@": [0, 1, 2], "in": [35.5, 36, 36.5], "out": [29, 29.5, 30]}
IN_DEGREES = {"@": RUN["@"], "T [°C]": RUN["T"], "Q [%]": RUN["Q"]}


def lines(form, count=3):
    values = zip(range(count), RUN["T"], RUN["Q"], TWO["in"], TWO["out"], strict=False)
    return " / ".join(form.format(k=k, T=T, Q=Q, a=a, b=b, D=D) for k, T, Q, a, b in values)


def stacked(first, second):
    return f"{lines(first)} / {lines(second)}"


HEADERS = {
    "names, units and kinds": (f"time,T,Q / s,°C,% / ,avg,avg / {ROWS}", IN_DEGREES),
    "names and descriptions": (f"time,T,Q / clock,tank,heater / {ROWS}", RUN),
    "groups above the names": (f"rig,tank,heater / time,T,Q / {ROWS}", RUN),
    "a row of rates": (f"time,T,Q / Rate,n/a / {ROWS}", RUN),
    "settings in a table": (f"Ch,Type,Range,Gain,Offset / {SETTINGS} / time,T,Q / {ROWS}", RUN),
    "settings as wide as the data": (f"Ch,Gain,Offset / 1,2,0 / 2,2,0 / time,T,Q / {ROWS}", RUN),
    "a long preamble": ("Remark: none / " * 1500 + f"time,T,Q / {ROWS}", RUN),
    "a long preamble with numbers": (
        "".join(f"Setting {k}: {k} / " for k in range(700))
        + f"time;T;Q / {ROWS}".replace(",", ";"),
        RUN,
    ),
    "channel numbers": (f"Time,2,3 / {ROWS}", NUMBERED),
    "pandas's column numbers": (
        "0,1,2 / 0,20.5,0.0 / 1,21.0,40.0 / 2,21.5,40.0",
        {"0": RUN["@"], "1": RUN["T"], "2": RUN["Q"]},
    ),
    "pandas's column numbers over whole numbers": (
        "0,1,2 / 0,205,0 / 1,210,40",
        {"0": [0, 1], "1": [205, 210], "2": [0, 40]},
    ),
    "names, units, and settings that look like names": (
        f"Time 1 - slow,T,Q / s,°C,% / dt =1 s,dt =1 s,dt =1 s / Time,Pt100,Voltage / {ROWS}",
        IN_DEGREES,
    ),
    "depths over stamps": ("Depth,2,3 / " + lines("{D} 12:00:0{k},{T},{Q}"), NUMBERED),
    "units of one letter": (
        f"Pt,U,I / idx,V,A / {ROWS}",
        {"Pt [idx]": RUN["@"], "U [V]": RUN["T"], "I [A]": RUN["Q"]},
    ),
    "channel numbers over units": (
        f"x-axis,1,2 / second,Volt,mA / {ROWS}",
        {"@": RUN["@"], "1 [Volt]": RUN["T"], "2 [mA]": RUN["Q"]},
    ),
    "a total": (f"time,T,Q / {ROWS} / Total,63,80", RUN),
    "means below stamps": ("time,T,Q / " + lines("{D} 12:00:0{k},{T},{Q}") + " / Mean,21,27", RUN),
    "statistics after": (f"time,T,Q / {ROWS} /  / Name,Min,Max,Mean / T,20,22,21 / Q,0,40,27", RUN),
    "a count after": (f"time,T,Q / {ROWS} / Rows written / 3", RUN),
    "a message as wide as a row": (
        "time,T,Q / 0,20.5,0 / WARN,lid,open / 1,21,40 / 2,21.5,40",
        RUN,
    ),
    "columns change order": ("time,T,Q / 0,20.5,0 / time,Q,T / 1,40,21 / 2,40,21.5", RUN),
    "a channel is added": (
        f"time,T,Q / {ROWS} / time,T,P,Q / 3,22,7,0",
        {"@": [0, 1, 2, 3], "T": [*RUN["T"], 22], "Q": [0, 40, 40, 0], "P": [None] * 3 + [7]},
    ),
    "pages": ("Page A / time,T,Q / 0,20.5,0 / Page B / time,T,Q / 1,21,40 / 2,21.5,40", RUN),
    "data around events": (
        "time,T,Q / 0,20.5,0 / 1,21,40 / [Events] / No,What / 1,lid / time,T,Q / 2,21.5,40",
        RUN,
    ),
    "few units that are known": (
        f"time,T,Q / TS,°C,arb / ,Min,Max / {ROWS}",
        {"@": RUN["@"], "T [°C]": RUN["T"], "Q [arb]": RUN["Q"]},
    ),
    "indices in brackets": (
        f"time,T(1),T(2) / s,F,F / {ROWS}",
        {"@": RUN["@"], "T(1) [F]": RUN["T"], "T(2) [F]": RUN["Q"]},
    ),
    "tags and units above": (
        "Tag,,T,Q / Unit,,°C,% / Date,Time,, / " + lines("{D},12:00:0{k},+ {T},{Q}"),
        IN_DEGREES,
    ),
    "a serial number in the first row": (
        "time,T(°C),Q(%),Serial / 0,20.5,0,7 / 1,21,40 / 2,21.5,40",
        IN_DEGREES | {"Serial": [7, None, None]},
    ),
    "a last row cut short": (f"time,T,Q / {ROWS} / 3,2", RUN),
    "a meter changes its range": (
        "time,U,Unit / 0,500,mV / 1,1.5,V / 2,2,V",
        {"@": [0, 1, 2], "U [mV]": [500, 1500, 2000]},
    ),
    "spare headings": (f"time,T,Q,P,Comment / {ROWS}", RUN),
    "units in the cells": ("time,T,Q / " + lines("{D} 12:00:0{k},{T} °C,{Q}%"), IN_DEGREES),
    "prefixes in the cells": (
        "time,P / 0,1.5 W / 1,750 mW / 2,2 kW",
        {"@": [0, 1, 2], "P [W]": [1.5, 0.75, 2000]},
    ),
}
CLOCKS = {
    "coarse stamps": ("Stamp,Uptime [ms],T,Q / " + lines("{D} 12:00,{k}000,{T},{Q}"), None),
    "minutes, as stamps show": (
        f"Stamp,Time,T / {D} 12:00,0,1 / {D} 12:30,30,2 / {D} 13:00,60,3",
        {"@": [0, 1800, 3600], "T": [1, 2, 3]},
    ),
    "a step's clock restarts": (
        f"Time,Stamp,T / 0,{D} 12:00:00,1 / 1,{D} 12:00:01,2 / 0,{D} 12:00:02,3",
        {"@": [0, 1, 2], "Time": [0, 1, 0], "T": [1, 2, 3]},
    ),
    "t is a temperature": (
        "Stamp,t / " + lines("{D} 12:{k}0:00,{T}"),
        {"@": [0, 600, 1200], "t": RUN["T"]},
    ),
    "a date as a number": ("Date,Time,T,Q / " + lines("20240302,12:00:0{k},{T},{Q}"), None),
    "a start in each row": ("Start,Stamp,T,Q / " + lines("{D} 11:00,{D} 12:00:0{k},{T},{Q}"), RUN),
    "a unit alone": ("Laufzeit [s],T,Q / " + ROWS, RUN),
    "milliseconds apart": (
        f"Time,ms,T / {D} 12:00:00,500,1 / {D} 12:00:01,0,2 / {D} 12:00:01,500,3",
        {"@": [0, 0.5, 1], "T": [1, 2, 3]},
    ),
    "nanoseconds apart": (
        "secs,nsecs,T / 7,500000000,1 / 8,0,2 / 8,500000000,3",
        {"@": [0, 0.5, 1], "T": [1, 2, 3]},
    ),
    "a calendar": (
        "Year,Month,Day,Hour,Minute,Second,T,Q / " + lines("2024,3,2,12,0,{k},{T},{Q}"),
        None,
    ),
    "minutes and seconds": ("Time (mm:ss),T,Q / " + lines("00:0{k},{T},{Q}"), RUN),
    "milliseconds that look like hhmmss": (
        "time,T / 11003,1 / 11503,2 / 12003,3 / 12503,4",
        {"@": [0, 500, 1000, 1500], "T": [1, 2, 3, 4]},
    ),
    "hhmmss": (
        "Time,T / 115940,1 / 115950,2 / 120000,3 / 120010,4",
        {"@": [0, 10, 20, 30], "T": [1, 2, 3, 4]},
    ),
    "uneven seconds are no hhmm": (
        "time,T / 0,1 / 50,2 / 100,3 / 200,4 / 300,5",
        {"@": [0, 50, 100, 200, 300], "T": [1, 2, 3, 4, 5]},
    ),
    "hhmm over midnight": (
        "Time,T / 2240,1 / 2300,2 / 2320,3 / 2340,4 / 0,5",
        {"@": [0, 1200, 2400, 3600, 4800], "T": [1, 2, 3, 4, 5]},
    ),
    "hours, minutes and seconds apart": (
        "Hour,Min,Sec,T / 12,59,0,1 / 13,0,0,2 / 13,1,30,3",
        {"@": [0, 60, 150], "T": [1, 2, 3]},
    ),
    "the date after the time": (
        "Time,Date,T / 12:00:00,14/03/2024,1 / 13:00:00,15/03/2024,2",
        {"@": [0, 90_000], "T": [1, 2]},
    ),
    "the date after the time, in one cell": (
        "Time,T / 12:00:00 14/03/2024,1 / 13:00:00 15/03/2024,2",
        {"@": [0, 90_000], "T": [1, 2]},
    ),
    "no AM or PM": ("Time,T / 12:59:00,1 / 01:00:00,2", {"@": [0, 60], "T": [1, 2]}),
    "a spreadsheet's 59:59.5": ("Time,T / 59:59.5,1 / 00:00.5,2", {"@": [0, 1], "T": [1, 2]}),
    "a stopwatch in seconds": ("Time (s),T,Q / " + lines("00:0{k},{T},{Q}"), RUN),
    "a date in a code of its own": (
        "Stamp,Time_ms,T,Q / " + lines("{D} 12:0{k}:00,45353500{k}00,{T},{Q}"),
        RUN | {"@": [0, 60, 120], "Time [ms]": [45353500000 + 100 * k for k in range(3)]},
    ),
    "clocks that end apart": (
        "fast time (s),T,slow time (s),Q / 0,20.5,0,0 / 1,21,2,40 / 2,21.5,,",
        RUN | {"Q": [0, None, 40]},
    ),
    "the time of a lab sample is no clock": (
        "time,T,Q_time,Q / 0,20.5,, / 1,21,, / 2,21.5,0.5,40",
        RUN | {"Q_time": [None, None, 0.5], "Q": [None, None, 40]},
    ),
    "a duration": ("Elapsed,T,Q / " + lines("1h 0m {k}s,{T},{Q}"), RUN),
    "days and a time": ("Elapsed,T,Q / " + lines("1 days 00:00:0{k},{T},{Q}"), RUN),
    "a clock for each channel": (
        "Time 1,T,Time 2,Q / 0,20.5,0,0 / 1,21,2,40 / 2,21.5,,",
        RUN | {"Q": [0, None, 40]},
    ),
    "stamps for each channel": (
        f"T_time,T,Q_time,Q / {D} 12:00:00,20.5,{D} 12:00:01,0 / {D} 12:00:02,21,{D} 12:00:03,40",
        {"@": [0, 1, 2, 3], "T": [20.5, None, 21, None], "Q": [None, 0, None, 40]},
    ),
}
INFLUX = "#datatype,string,long,dateTime:RFC3339,double,string / ,result,table,_time,_value,_field"
LONG = {
    "in turns": ("time,sensor,value / " + lines("{k},in,{a} / {k},out,{b}"), TWO),
    "in turns, by any heading": ("time,Ort,Wert / " + lines("{k},in,{a} / {k},out,{b}"), TWO),
    "one after another": ("Series,Time,Value / " + stacked("in,{k},{a}", "out,{k},{b}"), TWO),
    "no header": (lines("{D} 12:00:0{k},in,{a} / {D} 12:00:0{k},out,{b}"), TWO),
    "newest first": (
        "name,time,value / in,2,36.5 / in,1,36 / in,0,35.5 / out,2,30 / out,1,29.5 / out,0,29",
        TWO,
    ),
    "each at times of its own": (
        "time,topic,payload / 0,in,35.5 / 0.1,out,29 / 1,in,36 / 1.1,out,29.5",
        {"@": [0, 0.1, 1, 1.1], "in": [35.5, None, 36, None], "out": [None, 29, None, 29.5]},
    ),
    "Home Assistant": (
        "entity_id,state,last_changed / "
        + stacked("in,{a},{D}T12:00:0{k}.000Z", "out,unavailable,{D}T12:00:0{k}.000Z"),
        TWO | {"out": [None] * 3},
    ),
    "with units and quality": (
        "time,tag,value,unit,quality / " + lines("{k},T,{T},°C,good / {k},Q,{Q},%,good"),
        IN_DEGREES,
    ),
    "numbered sensors": (
        "time,sensor_id,T,Q / " + lines("{k},1,{T},{Q} / {k},2,{a},{b}"),
        {"@": RUN["@"], "T 1": RUN["T"], "Q 1": RUN["Q"], "T 2": TWO["in"], "Q 2": TWO["out"]},
    ),
    "two keys": (
        "time,room,what,value / " + lines("{k},a,T,{T} / {k},a,Q,{Q} / {k},b,T,{a}"),
        {"@": RUN["@"], "a T": RUN["T"], "a Q": RUN["Q"], "b T": TWO["in"]},
    ),
    "InfluxDB 1": (
        "name,tags,time,mean / "
        + stacked("rig,in,170938080{k}000000000,{a}", "rig,out,170938080{k}000000000,{b}"),
        {"@": RUN["@"], "mean in": TWO["in"], "mean out": TWO["out"]},
    ),
    "InfluxDB, one field": (
        f"{INFLUX} / " + lines(",,0,{D}T12:00:0{k}Z,{a},in"),
        {"@": RUN["@"], "in": TWO["in"]},
    ),
    "InfluxDB, tables with other tags": (
        f"{INFLUX} / {lines(',,0,{D}T12:00:0{k}Z,{a},in')} /  / "
        f"{INFLUX},tank / {lines(',,1,{D}T12:00:0{k}Z,{b},out,7')}",
        TWO,
    ),
    "InfluxDB, a field of text": (
        f"{INFLUX} / {lines(',,0,{D}T12:00:0{k}Z,ok,quality')} /  / {INFLUX} / "
        + stacked(",,1,{D}T12:00:0{k}Z,{a},in", ",,2,{D}T12:00:0{k}Z,{b},out"),
        TWO,
    ),
    "InfluxDB, pivoted": (
        ",result,table,_time,tank,T / "
        + stacked(",,0,{D}T12:00:0{k}Z,A,{a}", ",,1,{D}T12:00:0{k}Z,B,{b}"),
        {"@": RUN["@"], "T A": TWO["in"], "T B": TWO["out"]},
    ),
    "InfluxDB, two results": (
        f"{INFLUX} / " + stacked(",min,0,{D}T12:00:0{k}Z,{b},T", ",max,0,{D}T12:00:0{k}Z,{a},T"),
        {"@": RUN["@"], "min": TWO["out"], "max": TWO["in"]},
    ),
    "a rare series": (
        "time,kind,value / 0,a,1 / 1,a,2 / 2,a,3 / 2.5,b,90 / 3,a,4 / 4,a,5",
        {"@": [0, 1, 2, 2.5, 3, 4], "a": [1, 2, 3, None, 4, 5], "b": [None] * 3 + [90, None, None]},
    ),
    "a lasting mode is no series": (
        "time,relay,value / 0,a,1 / 1,a,2 / 2,a,1 / 3,b,90 / 4,b,91 / 5,b,90",
        {"@": [0, 1, 2, 3, 4, 5], "value": [1, 2, 1, 90, 91, 90]},
    ),
    "a mode is no series": (
        "time,mode,T / 0,heat,1 / 1,cool,2 / 2,heat,3 / 3,cool,4 / 4,heat,5 / 5,cool,6",
        {"@": [0, 1, 2, 3, 4, 5], "T": [1, 2, 3, 4, 5, 6]},
    ),
    "nor a step that repeats a time": (
        "time,step,V / 0,rest,3 / 1,rest,3 / 1,charge,4 / 2,charge,4 / 2,rest,3 / 3,rest,3",
        {"@": [0, 1, 1, 2, 2, 3], "V": [3, 3, 4, 4, 3, 3]},
    ),
}
CAPTURES = {
    "a header": ("12:00:00.0 -> T,Q / " + lines("12:00:0{k}.5 -> {T},{Q}"), RUN),
    "tabs": (lines("12:00:0{k}.500 -> {T}\t{Q}"), None),
    "whole numbers": (lines("[{D} 12:00:0{k}] {k},{Q}"), NUMBERED | {"2": [0, 1, 2]}),
    "colours": (lines("\x1b[0;32m[12:00:0{k}] T={T} Q={Q}\x1b[0m"), RUN),
    "a port opening": ("\0" + lines("12:00:0{k}.500 -> {T},{Q}"), NUMBERED),
    "PlatformIO": (lines("12:00:0{k}.500 > {T};{Q}"), NUMBERED),
    "a tab alone": (lines("{D} 12:00:0{k}\t{T},{Q}"), NUMBERED),
    "a space alone": (lines("12:00:0{k}.250 {T},{Q}"), NUMBERED),
    "an older Tera Term": (lines("[Sat Mar 02 12:00:0{k}.345 2024] {T},{Q}"), NUMBERED),
    "seconds since boot": (lines("[   {k}.000] {T},{Q}"), NUMBERED),
    "messages": (
        "12:00:00 -> Sensor v2 ready / " + lines("12:00:0{k} -> {T},{Q} / 12:00:0{k} -> Set to,40"),
        NUMBERED,
    ),
    "the plotter's labels": (lines("12:00:0{k} -> T:{T},Q:{Q}"), RUN),
    "labels with units": (lines("[12:00:0{k}] T = {T} °C  Q = {Q}%"), IN_DEGREES),
    "a label to a line": ("Booting 3 sensors / " + lines("T: {T} / Q: {Q} / OK"), None),
    "two units to a label": (
        lines("T: {T}°C 70°F  Q: {Q}%"),
        {"T [°C]": RUN["T"], "T 2 [°F]": [70] * 3, "Q [%]": RUN["Q"]},
    ),
    "one rising column is no clock": (lines("{T}"), {"1": RUN["T"]}),
    "labels joined": (lines("T{T} Q{Q}"), None),
    "the board's clock": (lines("ms={k}000 T={T} Q={Q}"), RUN),
    "JSON": (lines('{{"time": "{D}T12:00:0{k}Z", "T": {T}, "Q": {Q}, "mode": "run"}}'), RUN),
    "a list after a label": (
        lines("Data: {T},{Q}"),
        {"Data 1": RUN["T"], "Data 2": RUN["Q"]},
    ),
    "PuTTY, with a header": (f"=~=~= PuTTY log 2024.03.02 12:01:02 =~=~= / time,T,Q / {ROWS}", RUN),
}
SHAPES = HEADERS | CLOCKS | LONG | CAPTURES


@pytest.mark.parametrize(("content", "expected"), SHAPES.values(), ids=SHAPES)
def test_each_shape_gives_its_table_with_no_flag(read_text, table_of, content, expected):
    found = table_of(read_text(content))
    if expected is None:  # the run, among other columns or with no time
        assert found.get("@", RUN["@"]) == RUN["@"]
        assert list(found.values())[-2:] == [RUN["T"], RUN["Q"]]
    else:
        assert found == expected


@pytest.mark.parametrize(
    ("heading", "stamp"),
    [
        ("time", "2024-03-02_12-01-02"),
        ("time", "2024.03.02 12.01.02"),
        ("time", "20240302T120102"),
        ("time", "20240302120102"),
        ("time", "Sat Mar  2 12:01:02 2024"),
        ("time", "2024年3月2日 12:01:02"),
        ("time", "2024/3/2 12:1:2"),
        ("time", "02.03.2024 - 12:01:02"),
        ("time", "2024-03-02 13:01:02 CET"),
        ("time", "2024-03-02 12:01:02:000"),
        ("Time (UTC+5:30)", "2024-03-02 17:31:02"),
        ("Date-Time (EST)", "2024-03-02 07:01:02"),
        ("Time GMT-05:00", "2024-03-02T12:01:02Z"),
    ],
)
def test_each_form_of_a_stamp_gives_the_same_instant(read_text, heading, stamp):
    log = read_text(f"{heading},T / {stamp},21")
    assert datetime.fromtimestamp(log.start, UTC) == datetime(2024, 3, 2, 12, 1, 2, tzinfo=UTC)


def test_a_night_off_does_not_put_the_year_first(read_text):
    log = read_text("time,T / 14/03/25 16:59,1 / 14/03/25 17:00,2 / 15/03/25 09:00,3")
    assert log.time.tolist() == [0, 60, 16 * 3600 + 60]


VESSELS = "[A] / time,T / 0,20 / 1,21 / 2,22 / [B] / time,T / 0,30 / 1,31 / 2,32"
TANKS = "time,tank,h / " + lines("{k},1,{a} / {k},2,{b}")
RUNS = "time,T / " + " / ".join(f"{k % 5},{k}.5" for k in range(10))
ASKED = [
    ("time,T / 01/02/24 9:00,1 / 01/02/24 9:01,2 / 02/02/24 9:00,3", "--dates dmy or --dates mdy"),
    ("time,T / 45364.5,1 / 45364.5,2 / 45364.5,2 / 45364.51,3", "--unit time=d"),
    ("t,T / 739325.5,1 / 739325.5001,2", "--unit time=d"),
    (
        "time,tank,h / " + " / ".join(f"{k},{k % 2 + 1},{k % 2 * 9}.{k}" for k in range(10)),
        "--series",
    ),
    ("time,h / " + " / ".join(f"{k // 2},{k % 2 * 9}.{k}" for k in range(10)), "different series"),
    (
        "Stamp,Test Time (s) / "
        + " / ".join(f"{D} 12:00:0{k // 4},{k / 4 or '?'}" for k in range(9)),
        "line 2.*not a number",
    ),
    (TANKS, "--series 'tank' if .* --series none"),
    ("time,T,Q / 0,20,0 / 1,21 / 2,22,0", "line 3: has 2 fields.*--skip-bad-rows"),
    (f"time,T / {D} 12:00,1 / {D} 12:01,2 / garbled,3", "line 4: .*--skip-bad-rows"),
]


@pytest.mark.parametrize(("content", "message"), ASKED)
def test_equal_readings_are_refused_with_the_flag(read_text, content, message):
    with pytest.raises(InputError, match=message):
        read_text(content)


@pytest.mark.parametrize(
    ("content", "harmful"),
    [
        (RUNS, "sort"),
        (f"time,T / {D} 12:58,1 / {D} 12:59,2 / {D} 01:00,3", "sort"),
        (
            "time,name,value / " + " / ".join(f"{k % 10 // 2},{'ab'[k % 2]},1" for k in range(20)),
            "--",
        ),
        ("time,T / 0,20,5 / 1,20,6 / 2,20,7", "--skip"),
        ("No,Time,T,Q / 12:00:00,20,5 / 12:00:01,21,5", "--skip"),
        ("time Tank level / 0 20 / 1 21", "--skip"),
    ],
)
def test_no_flag_is_advised_that_would_spoil_the_result(read_text, content, harmful):
    with pytest.raises(InputError) as refusal:
        read_text(content)
    assert harmful not in str(refusal.value).split("log.txt")[1]


def test_a_stamp_of_two_parts_says_how_it_is_read(read_text):
    assert "hours and minutes" in read_text("time,T / 00:15,1 / 00:30,2").notes[0]
    assert read_text("time,T / 00:15,1 / 00:30,2", unit={"time": "s"}).period == 15


def test_rows_with_unreadable_stamps_are_no_header(read_text):
    assert len(read_text("time,T / 1:0:0:5,1 / 1:0:0:50,2 / 1:0:0:500,3", period=1).lines) == 3


@pytest.mark.filterwarnings("error")
def test_infinite_readings_bring_no_warning(read_text):
    rows = " / ".join(f"{k // 2},{k % 2},inf" for k in range(20))
    assert len(read_text(f"time,valve,T / {rows}").lines) == 20


def test_the_series_can_be_named(read_text, table_of):
    assert table_of(read_text(TANKS, series="tank")) == {
        "@": RUN["@"],
        "h 1": TWO["in"],
        "h 2": TWO["out"],
    }
    assert len(read_text(TANKS, series="none").lines) == 6


@pytest.mark.parametrize("flags", [{"period": 1}, {"backwards": "sort"}, {"backwards": "join"}])
def test_no_flag_mixes_the_series_of_a_long_table(read_text, table_of, flags):
    found = table_of(read_text(LONG["one after another"][0], **flags))
    assert found == TWO


def test_series_with_no_time_are_paired_in_turn(read_text, table_of):
    assert table_of(read_text("name,value / " + lines("in,{a} / out,{b}"), period=1)) == TWO


def test_tables_with_the_same_headings_stay_apart(read_text, table_of):
    first = read_text(VESSELS)
    assert table_of(first)["T"] == [20, 21, 22]
    assert "--sheet chooses another: 'B' (line 8, 3 rows)" in first.notes[0]
    assert table_of(read_text(VESSELS, sheet="B"))["T"] == [30, 31, 32]


def test_a_second_table_far_down_is_not_put_under_the_first(read_text, table_of):
    first, second = (" / ".join(f"{k},{base}" for k in range(3000)) for base in (20, 30))
    content = f"time,T1 / {first} / time,T2 / {second}"
    assert table_of(read_text(content))["T1"] == [20] * 3000
    assert table_of(read_text(content, sheet="2"))["T2"] == [30] * 3000


def test_a_number_in_map_counts_the_fields_of_a_capture(read_text):
    assert read_text(lines("T: {T} Q: {Q}")).find("2", "").values.tolist() == RUN["T"]
    assert read_text(lines("12:00:0{k} -> {T} {Q}")).find("3", "").values.tolist() == RUN["T"]


def test_a_rising_duration_is_not_taken_for_the_clock_that_stands_before_it(read_text, table_of):
    content = "Sample Time,Residence Time (s),T / " + lines("{k},30.{k},{T}")
    assert read_text(content).time is None
    assert table_of(read_text(content, map={"time": "Sample Time"}))["@"] == RUN["@"]


def test_a_first_row_that_may_number_the_columns_is_pointed_out(read_text):
    assert any("numbers the columns" in note for note in read_text("0,1,2 / 5,8,9 / 9,7,9").notes)
