"""A replay in memory that does not grow with the log.

The whole log is first read into a scratch file and checked, as its time and units can be told only
from whole columns. Then each block of rows is estimated, written and forgotten.
"""

import tempfile
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from drivers.logs.csv_writer import csv_body, csv_chunks
from drivers.logs.log import LogOptions
from drivers.logs.reader import read_log
from drivers.logs.series import Scratch, scratch_file, spans
from estimators.progress import Progress, silently
from plant_configs.schema.tables import Plant
from service.journal.format import is_journal
from softsense.workflows.experiments import Experiment, bind_columns, check_request, started_known
from softsense.workflows.files import StrPath, is_special, write_bytes
from softsense.workflows.replay import Replay, replay, replay_parts
from softsense.workflows.replay_summary import ReplaySummary


def stream_replay(
    plant: Plant,
    log: StrPath,
    out: StrPath | None,
    *,
    hide: Collection[str] = (),
    hide_after: float | None = None,
    options: LogOptions | None = None,
    progress: Progress = silently,
) -> ReplaySummary:
    """Write to `out` what `replay(...).write(out)` would. Raises InputError."""
    options = options or LogOptions()
    if is_journal(Path(log)):
        whole = replay(
            plant, log, hide=hide, hide_after=hide_after, options=options, progress=progress
        )
        return _deliver(iter([whole]), out)
    check_request(plant, hide, options)
    with _scratch_for(out) as scratch:
        bound = bind_columns(plant, read_log(log, options, scratch), hide, options)

        def experiment(rows: slice) -> Experiment:
            return started_known(plant, bound.experiment(rows), hide_after)

        parts = replay_parts(plant, experiment, list(spans(len(bound.log.lines))), progress)
        return _deliver(parts, out)


def _scratch_for(out: StrPath | None) -> AbstractContextManager[Scratch]:
    """Beside the output if there is one, as the system's temporary folder may be in memory."""
    if out is None or is_special(out):
        return scratch_file(tempfile.gettempdir(), tempfile.gettempdir())
    return scratch_file(Path(out).resolve().parent, str(out))


def _deliver(parts: Iterator[Replay], out: StrPath | None) -> ReplaySummary:
    first = next(parts)
    summary = ReplaySummary(first)

    def chunks() -> Iterator[bytes]:
        yield from csv_chunks(first.columns())
        for part in parts:
            summary.add(part)
            yield from csv_body(part.columns())

    if out is None:
        for part in parts:
            summary.add(part)
    else:
        write_bytes(out, chunks())
    return summary
