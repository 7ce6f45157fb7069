"""One rig's journal, an SQLite file: its format, and the loop's way of writing it."""

import json
import logging
import re
import sqlite3
import time
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from estimators.runtime.records import Estimate, Layout
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"sfts")
BLOCK = 128
_OLDEST_SQLITE = (3, 16)  # the first that can select from a pragma
_CHECKED_WHOLE = 100e6  # bytes; a larger file would hold up the first estimate

# Blobs are rows of little-endian float64, laid out as the run's `layout` says.
_SCHEMA = f"""
PRAGMA journal_mode = WAL;
BEGIN;
CREATE TABLE runs (
    id INTEGER PRIMARY KEY,
    fingerprint TEXT NOT NULL,
    layout TEXT NOT NULL,     -- JSON
    plant TEXT NOT NULL       -- JSON: the plant file as it was loaded
);
CREATE TABLE ticks (
    seq INTEGER PRIMARY KEY,
    run INTEGER NOT NULL,
    stamp INTEGER NOT NULL,   -- wall time, ns since 1970
    duration REAL NOT NULL,   -- seconds spent polling and stepping
    skipped INTEGER NOT NULL, -- ticks lost just before this one
    estimate BLOB NOT NULL,
    samples BLOB NOT NULL,    -- any writes since the last tick, then the poll
    state BLOB NOT NULL,      -- the filter after those samples
    origin BLOB               -- if not the last tick's state: the filter before the later samples
);
CREATE INDEX ticks_by_stamp ON ticks (stamp);
CREATE TABLE summaries (      -- of each {BLOCK} ticks, split where the run changes
    seq INTEGER PRIMARY KEY,  -- the last of them
    run INTEGER NOT NULL,
    since INTEGER NOT NULL,   -- their least and greatest stamp
    until INTEGER NOT NULL,
    low BLOB NOT NULL,        -- the least and greatest of each number in their estimates
    high BLOB NOT NULL
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    seq INTEGER NOT NULL,     -- the first tick after it
    stamp INTEGER NOT NULL,
    kind TEXT NOT NULL,
    detail TEXT NOT NULL      -- JSON
);
CREATE INDEX events_by_seq ON events (seq);
CREATE TABLE results (        -- from the lab; they are in no tick's samples
    id INTEGER PRIMARY KEY,
    seq INTEGER NOT NULL,     -- the first tick that has it
    name TEXT NOT NULL,
    value REAL NOT NULL,
    stamp INTEGER NOT NULL,   -- when it was drawn
    time REAL NOT NULL,       -- the same in plant time
    after INTEGER NOT NULL,   -- the last tick before that
    origin BLOB NOT NULL,     -- the filter at that tick, with all results drawn before
    revised BLOB NOT NULL,    -- the filter once it had caught up
    UNIQUE (name, stamp)
);
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Tick:
    """An estimate as it was published."""

    seq: int
    stamp: int
    duration: float
    skipped: int
    estimate: Estimate


def wall_stamp() -> int:
    """In whole microseconds, so that REST and InfluxDB show the same instant."""
    return time.time_ns() // 1000 * 1000


def is_damage(error: BaseException) -> bool:
    """As opposed to a full disk or a busy file, which pass."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def check_format(database: sqlite3.Connection, path: Path) -> bool:
    """False for an empty file. Raises InputError for one that is not ours to touch."""
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise InputError(
            f"{path}: needs SQLite 3.16 or newer, and this Python has {sqlite3.sqlite_version}; "
            "use a Python from python.org or conda-forge"
        )
    application, version, tables = database.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if tables and application != APPLICATION_ID:
        raise InputError(f"{path}: an SQLite file, but no softsense journal")
    if version > FORMAT:
        raise InputError(
            f"{path}: journal format {version} is newer than {FORMAT}; upgrade softsense"
        )
    return bool(tables)


def store_counters(database: sqlite3.Connection, counters: dict[str, int]) -> None:
    """In one statement, so that all are stored or none."""
    places = ", ".join(["(?, ?)"] * len(counters))
    values = [part for row in counters.items() for part in row]
    database.execute(f"REPLACE INTO counters VALUES {places}", values)


class Journal:
    """The writer. Methods raise sqlite3.Error or OSError, and then have stored nothing.

    While it is open no other connection may write or checkpoint: in most versions of SQLite, two
    that do so at the same instant can damage the file (its "WAL-reset bug").
    """

    def __init__(self, path: Path, plant: Plant) -> None:
        self.path, self._plant = path, plant
        self._database: sqlite3.Connection | None = None
        self.run: int | None = None
        self.seq = 0
        """That of the newest tick."""
        self.set_aside: list[str] = []

    def open(self) -> sqlite3.Connection:
        if self._database is None:
            try:
                self._connect()
            except sqlite3.Error as error:
                self.close()
                if not is_damage(error):
                    raise
                self._move_aside(error)
                self._connect()
        assert self._database
        return self._database

    def append(self, tick: Tick, samples: bytes, state: bytes, origin: bytes | None) -> None:
        """Committed on return."""
        with self.open() as database:
            run = self.run or self._begin_run(database)
            row = (tick.stamp, tick.duration, tick.skipped, tick.estimate.data, samples, state)
            database.execute(
                "INSERT INTO ticks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (tick.seq, run, *row, origin),
            )
            if tick.seq % BLOCK == 0:
                _summarise(database, tick.seq)
        self.run, self.seq = run, tick.seq

    def note(self, kind: str, **detail: Any) -> None:
        with self.open() as database:
            self._note(database, kind, detail)

    def add_result(
        self,
        name: str,
        value: float,
        stamp: int,
        drawn: float,
        after: int,
        origin: bytes,
        revised: bytes,
        status: str,
    ) -> None:
        with self.open() as database:
            row = (self.seq + 1, name, value, stamp, drawn, after, origin, revised)
            database.execute("INSERT INTO results VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row)
            detail = {"name": name, "value": value, "drawn": stamp / 1e9, "status": status}
            self._note(database, "measurement", detail)

    def abandon(self, cause: object) -> None:
        """Set the file aside; the next write starts a new one."""
        self.close()
        self._move_aside(cause)

    def close(self) -> None:
        database, self._database = self._database, None
        if database:
            with suppress(sqlite3.Error):
                database.close()

    def _note(self, database: sqlite3.Connection, kind: str, detail: dict[str, Any]) -> None:
        row = (self.seq + 1, wall_stamp(), kind, json.dumps(detail))
        database.execute("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", row)

    def _connect(self) -> None:
        database = self._database = sqlite3.connect(self.path, timeout=1.0)
        if not check_format(database, self.path):
            database.executescript(_SCHEMA)
        elif self.path.stat().st_size < _CHECKED_WHOLE:
            verdict = database.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                error = sqlite3.DatabaseError(" ".join(verdict.split()))
                error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
                raise error
        # A commit reaches the operating system at once, and the disk at the next checkpoint.
        database.executescript(
            "PRAGMA synchronous = NORMAL; PRAGMA cache_size = -200; "
            "PRAGMA journal_size_limit = 8000000; PRAGMA wal_autocheckpoint = 4000"
        )
        self.seq = max(self.seq, _newest_seq(database))

    def _begin_run(self, database: sqlite3.Connection) -> int:
        layout = json.dumps(asdict(Layout.of(self._plant)))
        row = (
            self._plant.fingerprint(),
            layout,
            self._plant.written.model_dump_json(exclude_unset=True),
        )
        return database.execute("INSERT INTO runs VALUES (NULL, ?, ?, ?)", row).lastrowid or 0

    def _move_aside(self, cause: object) -> None:
        with suppress(sqlite3.Error), closing(sqlite3.connect(self.path)) as damaged:
            self.seq = max(self.seq, _newest_seq(damaged))
        when = time.strftime("%Y%m%dT%H%M%S", time.gmtime())
        taken = [
            p for p in self.path.parent.iterdir() if re.search(r"\.damaged-[^-]+-\d+$", p.name)
        ]
        aside = f"{self.path}.damaged-{when}-{len(taken) + 1}"
        for ending in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                Path(f"{self.path}{ending}").rename(aside + ending)
        self.run = None
        self.set_aside.append(Path(aside).name)
        log.error(
            "%s is damaged (%s); it is kept as %s, and a new one begins", self.path, cause, aside
        )


def _summarise(database: sqlite3.Connection, last: int) -> None:
    sql = "SELECT run, seq, stamp, estimate FROM ticks WHERE seq > ? ORDER BY seq"
    for run, ticks in groupby(database.execute(sql, [last - BLOCK]).fetchall(), lambda t: t[0]):
        _, seqs, stamps, blobs = zip(*ticks, strict=True)
        rows = np.frombuffer(b"".join(blobs)).reshape(len(blobs), -1)
        low = np.fmin.reduce(rows).tobytes()
        high = np.fmax.reduce(rows).tobytes()
        summary = (seqs[-1], run, min(stamps), max(stamps), low, high)
        database.execute("REPLACE INTO summaries VALUES (?, ?, ?, ?, ?, ?)", summary)


def _newest_seq(database: sqlite3.Connection) -> int:
    return int(database.execute("SELECT max(seq) FROM ticks").fetchone()[0] or 0)
