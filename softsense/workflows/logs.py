"""The one way to a log for every command: files that people save, and our own journals."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from drivers.logs import reader
from drivers.logs.log import MAX_ROWS, Column, Log, LogOptions
from estimators.arrays import Array
from estimators.runtime.late_results import LateResult, timely
from estimators.runtime.records import width
from plant_configs.schema.errors import InputError
from service.api.export import csv_chunks
from service.journal.reader import JournalError, JournalReader, is_journal
from softsense.workflows.files import StrPath, check_target, write_text


def read_log(path: StrPath, options: LogOptions | None = None) -> Log:
    """Read delimited text, .xlsx, .lvm, TDMS or a journal. Raises InputError."""
    if not is_journal(Path(path)):
        return reader.read_log(path, options or LogOptions())
    with opened_journal(path) as journal:
        return _journal_log(journal)


def export(journal: StrPath, out: StrPath) -> None:
    """Write all of a journal's estimates, inputs and readings as CSV."""
    check_target(out, journal)
    with opened_journal(journal) as opened:
        write_text(out, csv_chunks(opened.layouts(), opened.pages()))


@contextmanager
def opened_journal(path: StrPath) -> Iterator[JournalReader]:
    if not is_journal(Path(path)):
        raise InputError(f"{path}: is no journal; a service keeps them as DATA_DIR/RIG.sqlite")
    try:
        yield JournalReader(Path(path))
    except JournalError as error:
        raise InputError(f"{error}; sqlite3's .recover command may save most of it") from None


def _journal_log(journal: JournalReader) -> Log:
    """Every sample and lab result as a row, on the plant's own clock."""
    first, last = journal.extent()
    if not 0 < last - first + 1 <= MAX_ROWS:
        raise InputError(f"{journal.path}: has {last - first + 1} rows, not 1 to {MAX_ROWS}")
    layouts = journal.layouts()
    names = list(
        dict.fromkeys(n for each in layouts for n in ("time", *each.inputs, *each.sensors))
    )
    places = {
        each: [names.index(n) for n in ("time", *each.inputs, *each.sensors)] for each in layouts
    }
    blocks: list[Array] = []
    seqs: list[int] = []
    for run in journal.stretches():
        layout = run[0].tick.estimate.layout
        size = width(layout.sample)
        rows = np.frombuffer(b"".join(step.samples for step in run)).reshape(-1, size)
        blocks.append(np.full((len(rows), len(names)), np.nan))
        blocks[-1][:, places[layout]] = rows
        seqs += (step.tick.seq for step in run for _ in range(len(step.samples) // (8 * size)))
    rows = np.concatenate(blocks)
    found = journal.query("SELECT time, name, value FROM results")
    results = [
        LateResult(t, names.index(n), y) for t, n, y in found if n in names and t >= rows[0, 0]
    ]
    merged, own = timely(rows, results)
    lines = np.array(seqs)[np.cumsum(own) - 1]
    columns = [Column(n, n, values=v) for n, v in zip(names, merged.T, strict=True)]
    understood: dict[str, str | int | bool] = {"format": "journal", "time": "time"}
    return Log(str(journal.path), columns, lines, understood, [], time=columns[0].values)
