"""The stored format of a journal: its tables, its version, and how rows are packed.

Every release opens the journals of earlier ones, so nothing here may change its meaning.
"""

import json
import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np

from estimators.arrays import Array
from estimators.runtime.records import Layout, Published, Sample, width
from plant_configs.schema.errors import InputError

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"sfts")
TICKS_PER_SUMMARY = 128
_SQLITE_HEADER = b"SQLite format 3\0"
_OLDEST_SQLITE = (3, 16)  # the first that can select from a pragma

# Blobs are rows of little-endian float64, laid out as the run's `layout` says.
SCHEMA = f"""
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
    state BLOB NOT NULL,      -- the filter after those samples; with dead time, mostly empty
    origin BLOB               -- if not the last tick's state: the filter before the later samples
);
CREATE INDEX ticks_by_stamp ON ticks (stamp);
CREATE TABLE summaries (      -- of each {TICKS_PER_SUMMARY} ticks, split where the run changes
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


def is_journal(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():  # opening a pipe and closing it again would end its writer
            with path.open("rb") as file:
                return file.read(len(_SQLITE_HEADER)) == _SQLITE_HEADER
    return False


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


def layout_to_json(layout: Layout) -> str:
    return json.dumps(asdict(layout))


@lru_cache(maxsize=256)
def layout_from_json(text: str) -> Layout:
    saved = json.loads(text)
    values = []
    for value in saved["values"]:
        valid = tuple(tuple(limits) for limits in value["valid"])
        values.append(Published(**value | {"valid": valid}))
    inputs, sensors = tuple(saved["inputs"]), tuple(saved["sensors"])
    return Layout(tuple(values), inputs, sensors, saved.get("delayed", 0))


def pack_samples(layout: Layout, samples: Iterable[Sample]) -> bytes:
    return b"".join(layout.pack(sample) for sample in samples)


def sample_rows(layout: Layout, packed: bytes) -> Array:
    """One row for each sample: its time, the inputs and the readings."""
    return np.frombuffer(packed).reshape(-1, width(layout.sample))


def estimate_rows(packed: Iterable[bytes]) -> Array:
    """One row for each of at least one estimate, all of one layout."""
    blobs = list(packed)
    return np.frombuffer(b"".join(blobs)).reshape(len(blobs), -1)


def influx_counter(count: Literal["sent", "refused", "dropped"], destination: str) -> str:
    """Its name in the table of counters. Each destination has counters of its own."""
    return f"{count} {destination}"


def numbers_per_estimate(layout: Layout) -> int:
    """The measure by which work on many ticks is cut into pieces of a bounded size."""
    return width(layout.estimate)
