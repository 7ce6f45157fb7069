"""One small run, saved in the ways that people save it."""

import json
import re
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from openpyxl import Workbook

from drivers.logs import dialect, table_builder
from softsense import InputError, LogOptions, load_plant, read_log, replay

ROWS = [[1.5 * k, 50.0 * (k > 2), 12.5, 21 + k / 8, 21.25 - k / 16] for k in range(12)]
NAMES = ["time", "Q1", "Q2", "T1", "T2"]
TCLAB = load_plant("tclab")
START = datetime(2026, 3, 14, 23, 59, 54)


def text(header=NAMES, rows=ROWS, mark=",", end="\n"):
    return "".join(mark.join(map(str, row)) + end for row in [*[header] * bool(header), *rows])


def timed(stamp, header=NAMES):
    return text(header, [[stamp(START + timedelta(seconds=row[0])), *row[1:]] for row in ROWS])


def estimates(path, **options):
    return replay(TCLAB, path, options=LogOptions(**options)).part("value")


@pytest.fixture(scope="module")
def clean():
    return replay(TCLAB, dict(zip(NAMES, np.transpose(ROWS), strict=True))).part("value")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "log.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return save


DEGREES = ["Time (s)", "Q1 [%]", "q2", "T1 (°C)", " t 2 / degC"]
FORMS = {
    "semicolons, decimal commas": text(mark=";").replace(".", ","),
    "tabs, CR": text(mark="\t", end="\r"),
    "spaces": text(mark="   "),
    "CR CR LF": text(end="\r\r\n"),
    "BOM": text().encode("utf-8-sig"),
    "UTF-16": text(DEGREES, mark="\t", end="\r\n").encode("utf-16"),
    "cp1252": text(DEGREES).encode("cp1252"),
    "title and comments": "Run 7, March\n\n# heater test\n" + text() + "# end\n",
    "units row": text(rows=[["s", "%", "%", "degC", "degC"], *ROWS]),
    "header as a comment": "# " + text(mark=" "),
    "index column": text(["", *NAMES], [[i, *row] for i, row in enumerate(ROWS)]),
    "trailing separators, empty rows": text(end=",\n,,,,,\n\n"),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', text()),
    "repeated header": text(rows=[*ROWS[:5], NAMES, *ROWS[5:]]),
    "inputs only when they change": text(rows=[ROWS[0], *([*r[:2], "", *r[3:]] for r in ROWS[1:])]),
    "kelvin": text([*NAMES[:4], "T2 [K]"], [[*row[:4], row[4] + 273.15] for row in ROWS]),
    "minutes": text(["t (min)", *NAMES[1:]], [[row[0] / 60, *row[1:]] for row in ROWS]),
    "epoch ms": timed(lambda t: round(t.timestamp() * 1e3)),
    "epoch ns": timed(lambda t: round(t.timestamp() * 1e3) * 10**6),
    "ISO with a zone": timed(lambda t: f"{t.isoformat()}+01:00"),
    "day first": timed(lambda t: f"{t:%d.%m.%Y %H:%M:%S.%f}"),
    "month first, AM and PM": timed(lambda t: f"{t:%m/%d/%Y %I:%M:%S.%f %p}"),
    "day first, as only its steps show": timed(
        lambda t: f"{t + timedelta(days=20):%d/%m/%Y %H:%M:%S.%f}"
    ),
    "two columns": timed(lambda t: f"{t:%Y-%m-%d,%H:%M:%S.%f}", ["Date", *NAMES]),
    "a clock over midnight": timed(lambda t: f"{t:%H:%M:%S.%f}"),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_a_log_as_people_save_it_gives_what_a_clean_one_gives(saved, clean, content):
    np.testing.assert_allclose(estimates(saved(content)), clean, atol=1e-6)


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-03-14T08:30:00.25-03:30",
        "14.03.2026 08:30:00.25 -03:30",
        "03/14/26 5:45:00.25 PM +0545",
        "Sat, 14 Mar 2026 12:00:00.25 GMT",
        "March 14 2026 12:00:00.25 AM -12",
    ],
)
def test_a_time_stamp_in_any_zone_gives_the_same_instant(saved, stamp):
    log = read_log(saved(f'time,T1\n"{stamp}",21\n'))
    noon = datetime(2026, 3, 14, 12, tzinfo=UTC)
    assert log.start == pytest.approx(noon.timestamp() + 0.25, abs=1e-6, rel=0)


@pytest.mark.parametrize("last", ["15:00:00.25Z", "16:00:00.25+01:00", "15:00:00.250000Z"])
def test_iso_stamps_may_change_their_form_within_a_log(saved, last):
    log = read_log(saved(f"time,T1\n2026-03-14T12:00:00.75Z,21\n2026-03-14T{last},21\n"))
    assert log.start == pytest.approx(
        datetime(2026, 3, 14, 12, tzinfo=UTC).timestamp() + 0.75, abs=1e-6, rel=0
    )
    assert log.time.tolist() == [0, 3 * 3600 - 0.5]


@pytest.mark.parametrize("day", ["0000-03-14", "2026-02-30"])
def test_an_iso_stamp_of_a_day_that_never_was_is_refused(saved, day):
    with pytest.raises(InputError, match=r"line 3: .* is no date"):
        read_log(saved(f"time,T1\n2026-03-14 12:00:00,21\n{day} 12:00:00,21\n"))


NUMBERED = {name: str(i) for i, name in enumerate(NAMES[1:], 2)}
AMBIGUOUS = [
    (
        text(rows=[ROWS[0], ["#DIV/0!", 0, 0, 0, 0], *ROWS[1:]]),
        "line 3.*--skip-bad",
        {"skip_bad_rows": True},
    ),
    (
        text(rows=[[r[0] % 9, *r[1:]] for r in ROWS]),
        "line 8.*--backwards join",
        {"backwards": "join"},
    ),
    (text(rows=ROWS[6:] + ROWS[:6]), "line 8.*--backwards sort", {"backwards": "sort"}),
    (
        text(rows=[[*r[:4], r[4] + 273.15] for r in ROWS]),
        "line 2.*--unit T2=K",
        {"unit": {"T2": "K"}},
    ),
    (
        text(rows=[*ROWS[:9], [13, 0], *ROWS[9:]]),
        "line 11: has 2 fields.*--skip-bad",
        {"skip_bad_rows": True},
    ),
    (text(NAMES[1:], [row[1:] for row in ROWS]), "--period", {"period": 1.5}),
    (text([]), "--map Q1=COLUMN", {"map": NUMBERED}),
]


@pytest.mark.parametrize(("content", "message", "flags"), AMBIGUOUS, ids=[a[1] for a in AMBIGUOUS])
def test_what_is_ambiguous_is_refused_with_the_flag_that_settles_it(
    saved, clean, content, message, flags
):
    with pytest.raises(InputError, match=message):
        estimates(saved(content))
    np.testing.assert_allclose(estimates(saved(content), **flags), clean, atol=1e-6)


def test_a_workbook_and_tdms_give_the_same(tmp_path, clean):
    book = Workbook()
    for row in (["Run 7"], [], NAMES, *([START + timedelta(seconds=r[0]), *r[1:]] for r in ROWS)):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    with TdmsWriter(tmp_path / "log.tdms") as writer:
        spacing = {"wf_increment": 1.5, "wf_start_offset": 0.0}
        columns = list(zip(NAMES, np.transpose(ROWS), strict=True))[1:]
        writer.write_segment([ChannelObject("run", name, data, spacing) for name, data in columns])
    for name in ("log.xlsx", "log.tdms"):
        np.testing.assert_allclose(estimates(tmp_path / name), clean, atol=1e-6)


def workbook_ending_in(folder, row, column="E", value="<v>21</v>"):
    """The run, and then a row that openpyxl would not write."""
    book = Workbook()
    for cells in (NAMES, *ROWS):
        book.active.append(cells)
    book.save(folder / "plain.xlsx")
    end = f'<row r="{row}"><c r="{column}{row}">{value}</c></row></sheetData>'
    with (
        zipfile.ZipFile(folder / "plain.xlsx") as plain,
        zipfile.ZipFile(folder / "log.xlsx", "w") as edited,
    ):
        for name in plain.namelist():
            edited.writestr(name, plain.read(name).replace(b"</sheetData>", end.encode()))
    return folder / "log.xlsx"


@pytest.mark.parametrize(
    ("row", "column", "message"),
    [(2_000_000_000, "E", "after row 13 .* limit of 1048576"), (900, "ZZZ", "line 900: 18278 col")],
)
def test_a_cell_far_outside_a_sheet_is_refused(tmp_path, row, column, message):
    with pytest.raises(InputError, match=message):
        read_log(workbook_ending_in(tmp_path, row, column))


@pytest.mark.parametrize("row", [14, 1_048_576])
def test_an_empty_cell_at_the_edge_of_a_sheet_changes_nothing(tmp_path, clean, row):
    path = workbook_ending_in(tmp_path, row, "XFD", value="")
    np.testing.assert_allclose(estimates(path), clean, atol=1e-6)


def test_short_tdms_channels_are_not_padded_to_gigabytes(tmp_path):
    with TdmsWriter(tmp_path / "log.tdms") as writer:
        lengths = enumerate([600_000, *[1] * 999])
        writer.write_segment([ChannelObject("g", f"c{i}", np.ones(n, "i1")) for i, n in lengths])
    with pytest.raises(InputError, match=r"limit of .* cells"):
        read_log(tmp_path / "log.tdms")


@pytest.mark.parametrize("mark", [" ", "_", "/", "\r"], ids=repr)
def test_a_long_run_of_one_character_does_not_take_hours(saved, mark):
    heading = "T2" + mark * 300_000 + "x _"
    content = text() + heading if mark == "\r" else text([*NAMES[:4], heading])
    assert len(read_log(saved(content)).lines) == len(ROWS)


def test_a_fault_deep_in_a_long_file_is_found_on_its_line(saved, monkeypatch):
    monkeypatch.setattr(dialect, "_BLOCK", 2**14)
    rows = [[k, 0, 0, 21.5, 21.5] for k in range(20_000)]
    rows[9000][3], rows[15_000][4] = "", "ERR"
    log = read_log(saved(text(rows=rows)))
    assert np.flatnonzero(np.isnan(log.columns[3].values)).tolist() == [9000]
    with pytest.raises(InputError, match="line 15002: column 'T2': 'ERR'"):
        replay(TCLAB, log)
    monkeypatch.setattr(table_builder, "MAX_ROWS", 12_000)
    with pytest.raises(InputError, match="limit of 12000 rows"):
        read_log(saved(text(rows=rows)))


@pytest.mark.parametrize(
    "content", [b"", b"\0\1\2" * 99, b"PK\3\4junk", b"TDSmjunk", b"time,T1\n", b"x" * 2**21]
)
def test_what_is_no_log_gets_a_message(saved, content):
    with pytest.raises(InputError, match=r"log\.csv: "):
        read_log(saved(content))


def test_inspect_reports_repeated_stamps_and_gaps(lab, saved):
    log = saved(text(rows=[*ROWS, ROWS[-1], [500, *ROWS[0][1:]]]))
    found = json.loads(lab.command("inspect", log, "--json").stdout)
    assert (found["rows"], found["columns"], found["period"]) == (14, NAMES, 1.5)
    assert (found["repeated_stamps"], found["gaps"]) == (1, 1)


def test_real_files_agree_with_their_conversions(rig_data):
    for a, b in [
        ("quadruple_tank/usp_0716_14h16_steps.tdms", "quadruple_tank/usp_0716_14h16_steps.csv"),
        ("tclab/byu_step.xlsx", "tclab/byu_step_kelvin.csv"),
    ]:
        first, second = ([c.values for c in read_log(rig_data / name).columns] for name in (a, b))
        np.testing.assert_allclose(first, second, atol=1e-3)
    rows = {path.name: len(read_log(path).lines) for path in (rig_data / "labview").iterdir()}
    assert rows == {"multi_time_column.lvm": 3, "short.lvm": 10, "with_comments.lvm": 9}
