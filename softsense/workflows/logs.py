"""The one way to a log for every command: files that people save, and our own journals."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from drivers.logs import reader
from drivers.logs.data_frames import DataFrame, is_data_frame, read_data_frame
from drivers.logs.log import MAX_ROWS, Column, Log, LogOptions
from plant_configs.schema.errors import InputError
from service.api.export import csv_chunks
from service.journal.errors import JournalError
from service.journal.format import is_journal
from service.journal.reader import JournalReader
from service.journal.replay import sample_table
from softsense.workflows.files import StrPath, check_target, write_text


def read_log(path: StrPath | DataFrame, options: LogOptions | None = None) -> Log:
    """Read text, Excel, LabVIEW, MAT, Parquet, a journal or a DataFrame. Raises InputError."""
    if is_data_frame(path):
        return reader.understood(read_data_frame(path), options or LogOptions())
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a log's path or a DataFrame, not {type(path).__name__}")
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
    table = sample_table(journal)
    columns = [Column(n, n, values=v) for n, v in zip(table.names, table.rows.T, strict=True)]
    understood: dict[str, str | int | bool] = {"format": "journal", "time": "time"}
    return Log(str(journal.path), columns, table.seqs, understood, [], time=columns[0].values)
