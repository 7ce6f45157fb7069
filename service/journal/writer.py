"""Writing a journal, which only its rig's loop does, and setting a damaged one aside."""

import json
import logging
import re
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from estimators.runtime.records import FilterState, Layout, Sample
from plant_configs.schema.tables import Plant
from service.journal.connection import short_connection
from service.journal.entries import LabResult, Tick, wall_stamp
from service.journal.errors import JournalDamaged, JournalError, journal_error
from service.journal.format import (
    SCHEMA,
    TICKS_PER_SUMMARY,
    check_format,
    estimate_rows,
    layout_to_json,
    pack_samples,
)
from service.journal.retention import Retention, delete_oldest

_LARGEST_CHECKED = 100e6  # bytes; checking a larger file would hold up the first estimate
_BUSY_TIMEOUT = 1.0  # seconds for which a tick waits for another program's lock
_SETTINGS = """
PRAGMA synchronous = NORMAL;          -- a commit reaches the disk at the next checkpoint
PRAGMA cache_size = -200;             -- kB; small, as a service may have 200 journals
PRAGMA journal_size_limit = 8000000;  -- bytes that the WAL keeps after a checkpoint
PRAGMA wal_autocheckpoint = 4000;     -- pages; the loop's own checkpoints usually come first
"""
_SET_ASIDE_NAME = re.compile(r"\.damaged-[^-]+-\d+$")

log = logging.getLogger(__name__)


class Journal:
    """The writer. Methods raise JournalError, and then have stored nothing.

    While it is open no other connection may write or checkpoint: in most versions of SQLite, two
    that do so at the same instant can damage the file (its "WAL-reset bug").
    """

    def __init__(self, path: Path, plant: Plant) -> None:
        self.path = path
        self._plant, self._layout = plant, Layout.of(plant)
        self._database: sqlite3.Connection | None = None
        self._last_with_state = 0
        self.run: int | None = None
        """None until this writer has stored its first tick."""
        self.seq = 0
        """That of the newest tick."""
        self.set_aside: list[str] = []
        """The names that damaged files were given."""

    def open(self) -> None:
        """Brings `seq` up to date. The other methods open the file by themselves."""
        with _raising_journal_errors():
            self._connection()

    def append(
        self, tick: Tick, samples: Sequence[Sample], state: FilterState, origin: FilterState | None
    ) -> None:
        """Committed on return. `origin` is where the samples started, if not at the last tick."""
        keeps_state = origin is not None or self._state_is_due(tick, state)
        with self._transaction() as database:
            run = self.run or self._begin_run(database)
            row = (
                tick.seq,
                run,
                tick.stamp,
                tick.duration,
                tick.skipped,
                tick.estimate.data,
                pack_samples(self._layout, samples),
                state.data if keeps_state else b"",
                origin.data if origin else None,
            )
            database.execute("INSERT INTO ticks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
            if tick.seq % TICKS_PER_SUMMARY == 0:
                _summarise(database, tick.seq)
        self.run, self.seq = run, tick.seq
        if keeps_state:
            self._last_with_state = tick.seq

    def _state_is_due(self, tick: Tick, state: FilterState) -> bool:
        """A state grows with a dead time, so it is then given no more room than the estimates.

        Those in between can be computed again from the samples.
        """
        if not self._plant.delayed_inputs and not self._plant.sensor_delays:
            return True
        return (tick.seq - self._last_with_state) * len(tick.estimate.data) >= len(state.data)

    def add_event(self, kind: str, **detail: Any) -> None:
        with self._transaction() as database:
            self._insert_event(database, kind, detail)

    def add_lab_result(
        self, result: LabResult, status: str, checkpoint: FilterState, revised: FilterState
    ) -> None:
        """With the filter at the last tick before the result, and once it had caught up."""
        row = (
            self.seq + 1,
            result.name,
            result.value,
            result.stamp,
            result.time,
            result.after,
            checkpoint.data,
            revised.data,
        )
        drawn = result.stamp / 1e9
        detail = {"name": result.name, "value": result.value, "drawn": drawn, "status": status}
        with self._transaction() as database:
            database.execute("INSERT INTO results VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row)
            self._insert_event(database, "measurement", detail)

    def store_counters(self, counters: Mapping[str, int]) -> None:
        with self._transaction() as database:
            _replace_counters(database, counters)

    def delete_oldest(self, retention: Retention) -> bool:
        """Delete a few of the ticks that need not be kept; gives whether there may be more."""
        with self._transaction() as database:
            return delete_oldest(database, retention)

    def flush_to_disk(self) -> None:
        """Afterwards a power cut takes no tick so far. It waits for no reader."""
        with _raising_journal_errors():
            self._connection().execute("PRAGMA wal_checkpoint(PASSIVE)")

    def abandon(self, cause: object) -> None:
        """Set the file aside; the next write starts a new one. Raises OSError."""
        self.close()
        with suppress(sqlite3.Error), closing(sqlite3.connect(self.path)) as damaged:
            self.seq = max(self.seq, _newest_seq(damaged))
        when = time.strftime("%Y%m%dT%H%M%S", time.gmtime())
        earlier = [path for path in self.path.parent.iterdir() if _SET_ASIDE_NAME.search(path.name)]
        aside = f"{self.path}.damaged-{when}-{len(earlier) + 1}"
        for ending in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                Path(f"{self.path}{ending}").rename(aside + ending)
        self.run = None
        self.set_aside.append(Path(aside).name)
        log.error(
            "%s is damaged (%s); it is kept as %s, and a new one begins", self.path, cause, aside
        )

    def close(self) -> None:
        database, self._database = self._database, None
        if database:
            with suppress(sqlite3.Error):
                database.close()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with _raising_journal_errors(), self._connection() as database:
            yield database

    def _connection(self) -> sqlite3.Connection:
        if self._database:
            return self._database
        try:
            return self._connect()
        except JournalDamaged as error:
            self.abandon(error)
            return self._connect()

    def _connect(self) -> sqlite3.Connection:
        try:
            with _raising_journal_errors():
                database = self._database = sqlite3.connect(self.path, timeout=_BUSY_TIMEOUT)
                if not check_format(database, self.path):
                    database.executescript(SCHEMA)
                elif self.path.stat().st_size < _LARGEST_CHECKED:
                    _require_undamaged(database)
                database.executescript(_SETTINGS)
                self.seq = max(self.seq, _newest_seq(database))
        except JournalError:
            self.close()
            raise
        return database

    def _begin_run(self, database: sqlite3.Connection) -> int:
        row = (
            self._plant.fingerprint(),
            layout_to_json(self._layout),
            self._plant.written.model_dump_json(exclude_unset=True),
        )
        return database.execute("INSERT INTO runs VALUES (NULL, ?, ?, ?)", row).lastrowid or 0

    def _insert_event(self, database: sqlite3.Connection, kind: str, detail: object) -> None:
        row = (self.seq + 1, wall_stamp(), kind, json.dumps(detail))
        database.execute("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", row)


def store_counters_while_stopped(path: Path, counters: Mapping[str, int]) -> None:
    """Only while no loop has the journal open. Raises JournalError."""
    with short_connection(path, "rw") as database:
        if database:
            _replace_counters(database, counters)


@contextmanager
def _raising_journal_errors() -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise journal_error(error, str(error)) from None


def _require_undamaged(database: sqlite3.Connection) -> None:
    (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise JournalDamaged(" ".join(verdict.split()))


def _replace_counters(database: sqlite3.Connection, counters: Mapping[str, int]) -> None:
    """In one statement, so that all are stored or none."""
    if counters:
        places = ", ".join("(?, ?)" for _ in counters)
        values = [part for name_and_value in counters.items() for part in name_and_value]
        database.execute(f"REPLACE INTO counters VALUES {places}", values)


def _summarise(database: sqlite3.Connection, last: int) -> None:
    sql = "SELECT run, seq, stamp, estimate FROM ticks WHERE seq > ? ORDER BY seq"
    rows = database.execute(sql, [last - TICKS_PER_SUMMARY]).fetchall()
    for run, ticks in groupby(rows, key=itemgetter(0)):
        _, seqs, stamps, packed = zip(*ticks, strict=True)
        estimates = estimate_rows(packed)
        low = np.fmin.reduce(estimates).tobytes()
        high = np.fmax.reduce(estimates).tobytes()
        summary = (seqs[-1], run, min(stamps), max(stamps), low, high)
        database.execute("REPLACE INTO summaries VALUES (?, ?, ?, ?, ?, ?)", summary)


def _newest_seq(database: sqlite3.Connection) -> int:
    (newest,) = database.execute("SELECT max(seq) FROM ticks").fetchone()
    return int(newest or 0)
