"""A replay in blocks of a few rows, from a scratch file, against one in a single block."""

import re
import tempfile
from contextlib import contextmanager
from dataclasses import asdict
from datetime import datetime, timedelta

import numpy as np
import pytest

from drivers.logs import delimited, dialect, sections, series
from estimators.runtime.late_results import LateResult, insert_results
from estimators.runtime.records import STATUSES
from softsense import Estimator, InputError, LogOptions, load_plant, replay
from softsense.workflows.streaming import stream_replay

TCLAB = load_plant("tclab")
ROWS = 60
NOISE = np.random.default_rng(0).normal(0, 0.2, (ROWS, 2)).round(3).tolist()
MIDNIGHT = datetime(2026, 3, 13)


def log(mark=",", **changed):
    """A heated run. Each argument replaces or adds a column, as a function of the row."""
    columns = {
        "time": lambda k: 1.5 * k,
        "Q1": lambda k: 50 * (k > 2),
        "Q2": lambda k: 12.5,
        "T1": lambda k: 21 + k / 8 + NOISE[k][0],
        "T2": lambda k: 21 + k / 32 + NOISE[k][1],
    } | changed
    rows = ([cell(k) for cell in columns.values()] for k in range(ROWS))
    return "".join(mark.join(map(str, row)) + "\n" for row in [columns, *rows])


def stamps(form, midnight_at=30):
    return lambda k: format(MIDNIGHT + timedelta(seconds=2 * (k - midnight_at)), form)


def only(cells, otherwise=lambda k: ""):
    return lambda k: cells.get(k, otherwise(k))


@contextmanager
def small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(series, "BLOCK_ROWS", 7)
        patch.setattr(series, "_SPOOLED", 1)
        patch.setattr(dialect, "_BLOCK", 400)
        patch.setattr(delimited, "_LOOKED_AT", 10)
        patch.setattr(delimited, "_FIRST_BLOCK", 10)
        patch.setattr(sections, "HEAD", 5)
        yield


@pytest.fixture
def files(tmp_path):
    return tmp_path / "log.csv", tmp_path / "out.csv"


DRAWN = {9: 12.2, 14: 3.0, 15: 21.0, 21: 30.1, 40: 1.0, 42: 61.5000001, 50: 75.0, 59: 52.5}
LAB = {"T2": only({k: 21 + k / 40 for k in DRAWN}), "T2_time": only(DRAWN)}
AWKWARD = {
    "plain": (log(), {}),
    "decimal commas": (log(";").replace(".", ","), {}),
    "kelvin": (log(T2=lambda k: 294 + k / 32).replace("T2", "T2 [K]"), {}),
    "no time": (log(time=lambda k: ""), {"period": 0.1}),
    "epoch ms": (log(time=lambda k: 1_770_000_000_000 + 1500 * k), {}),
    "ISO": (log(time=stamps("%Y-%m-%dT%H:%M:%S")), {}),
    "month first, as only later rows show": (log(time=stamps("%m/%d/%Y %H:%M:%S")), {}),
    "two columns": (log(time=stamps("%d.%m.%Y"), clock=stamps("%H:%M:%S")), {}),
    "midnight at an edge": (log(time=stamps("%H:%M:%S", 28)), {}),
    "midnight within a block": (log(time=stamps("%H:%M:%S", 31)), {}),
    "restarts": (log(time=lambda k: 0.1 * (k % 21)), {"backwards": "join"}),
    "shuffled": (log(time=lambda k: k * 17 % ROWS // 2), {"backwards": "sort"}),
    "newest first": (log(time=lambda k: stamps("%Y-%m-%d %H:%M:%S")(ROWS - k)), {}),
    "repeats and gaps": (log(time=lambda k: k - (k == 14) + 40 * (k > 20) + 90 * (k > 48)), {}),
    "bad rows": (
        log(time=lambda k: "" if k < 16 or k == 35 else stamps("%H:%M:%S")(k), Q2=only({44: "x"})),
        {"skip_bad_rows": True},
    ),
    "spikes": (log(T1=only({13: 90, 14: 90, 50: "inf"}, lambda k: 21 + k / 8)), {}),
    "late results": (log(**LAB), {}),
    "late results with dates": (
        log(
            time=stamps("%Y-%m-%d %H:%M:%S"),
            T2=only({40: 21.5, 55: 22}),
            T2_time=only({40: "2026-03-12 23:59:11", 55: "2026-03-13 00:00:10"}),
        ),
        {},
    ),
}


def assert_streams_alike(files, content, **asked):
    source, out = files
    source.write_text(content)
    whole = replay(TCLAB, source, **asked)
    whole.write(out)
    expected = out.read_bytes()
    out.unlink()
    with small_blocks():
        summary = stream_replay(TCLAB, source, out, **asked)
    assert out.read_bytes() == expected
    assert (summary.rows, summary.final) == (len(whole), whole[-1].values)
    assert [note for note in summary.notes if "not believed" not in note] == whole.notes
    for name, counts in summary.sensors.items():
        statuses = [estimate.sensors[name].status for estimate in whole]
        assert dict(counts) == {status: statuses.count(status) for status in STATUSES}
    assert list(summary.scores) == list(whole.scores)
    for name, score in summary.scores.items():
        assert asdict(score) == pytest.approx(asdict(whole.scores[name]), rel=1e-12)
    assert sorted(out.parent.iterdir()) == [source, out]
    return summary


@pytest.mark.parametrize(("content", "flags"), AWKWARD.values(), ids=AWKWARD)
@pytest.mark.slow
def test_an_awkward_log_streams_to_the_same_bytes(files, content, flags):
    summary = assert_streams_alike(files, content, options=LogOptions(**flags))
    assert list(summary.sensors) == ["T1", "T2"]


def test_scores_are_summed_over_the_blocks(files):
    truth = f"{next(iter(TCLAB.states))}_true"
    content = log(**{truth: lambda k: "" if k < 20 else 21 + k / 4})
    summary = assert_streams_alike(files, content, hide=["T2"], hide_after=15)
    assert {name: score.rows for name, score in summary.scores.items()} == {"T2": 49, truth: 40}
    assert list(summary.sensors) == ["T1"]


def test_each_row_is_estimated_from_the_results_that_had_arrived(files):
    """Rows 13 and 14 share a time across a block's edge, and two results were drawn then."""
    source, out = files
    times = [1.5 * (k - (k == 14)) for k in range(ROWS)]
    drawn = DRAWN | {18: 19.5, 30: 19.5, 42: 61.5}
    values = {row: 21 + row / 40 for row in drawn}
    source.write_text(log(time=times.__getitem__, T2=only(values), T2_time=only(drawn)))
    with small_blocks():
        stream_replay(TCLAB, source, out)
    found = np.loadtxt(out, delimiter=",", skiprows=1)[:, 1::2]
    samples = np.genfromtxt(source, delimiter=",", skip_header=1)[:, :5]
    samples[:, 4] = np.nan
    estimator = Estimator(TCLAB)
    for now in range(ROWS):
        arrived = [LateResult(drawn[row], 4, values[row]) for row in drawn if row <= now]
        undelayed, is_logged = insert_results(samples[: now + 1], arrived)
        _, rows = estimator.run(estimator.initial_state(), undelayed)
        assert (
            found[now].tolist() == rows[is_logged][-1, estimator.layout.estimate["value"]].tolist()
        )


REFUSED = {
    "line 56: column 'T1': 'ERR'": log(T1=only({54: "ERR"}, lambda k: 21)),
    "line 56: has 6 fields": log(Q2=only({54: "1,2"}, lambda k: 0)),
    "line 56: has no time": log(time=only({54: ""}, float)),
    "line 58: time goes back by 4 s": log(time=only({56: 51}, float)),
    "line 56: '03/33/2026' is no date": log(time=only({54: "03/33/2026"}, stamps("%m/%d/%Y"))),
    "line 2: '01/02/2026' may have the day": log(time=lambda k: f"0{1 + (k > 55)}/02/2026"),
    "line 2: time 46000 may be a spreadsheet's date": log(time=lambda k: 46_000 + k / 1000),
    "line 22: column 'T2' is near 307 ": log(T2=lambda k: "" if k < 20 else 275 + k),
    "line 56: 'T2_time' is after its row": log(T2_time=only({54: 82})),
    "line 56: 'T2_time' is before the log": log(T2_time=only({54: -1})),
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=REFUSED)
def test_bad_input_is_named_by_its_line_and_leaves_the_old_file(files, message, content):
    source, out = files
    source.write_text(content)
    out.write_text("old")
    with small_blocks(), pytest.raises(InputError, match=re.escape(message)):
        stream_replay(TCLAB, source, out)
    assert (out.read_text(), sorted(out.parent.iterdir())) == ("old", [source, out])


def test_an_interruption_while_writing_leaves_the_old_file(files):
    def interrupt(share):
        if share > 0.9:
            assert len(list(out.parent.glob("*.part"))) == 1
            raise KeyboardInterrupt

    source, out = files
    source.write_text(log())
    out.write_text("old")
    with small_blocks(), pytest.raises(KeyboardInterrupt):
        stream_replay(TCLAB, source, out, progress=interrupt)
    assert (out.read_text(), sorted(out.parent.iterdir())) == ("old", [source, out])


def test_the_temporary_folder_is_used_only_with_no_output(files, monkeypatch):
    source, out = files
    source.write_text(log())
    monkeypatch.setattr(tempfile, "tempdir", str(out.parent / "absent"))
    with small_blocks():
        assert stream_replay(TCLAB, source, out).rows == ROWS
        with pytest.raises(InputError, match="absent: cannot be written"):
            stream_replay(TCLAB, source, None)
