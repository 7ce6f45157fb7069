"""Reading a journal, from any thread or process, while the loop writes it."""

import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from drivers.registry import DRIVERS
from estimators.runtime.records import Layout
from plant_configs.schema.errors import InputError
from plant_configs.schema.fingerprint import VERSION
from plant_configs.schema.loader import build_plant
from plant_configs.schema.tables import Plant
from service.journal.connection import short_connection
from service.journal.entries import Event, LabResult, PackedTick, Tick
from service.journal.errors import JournalDamaged
from service.journal.format import layout_from_json

_LARGEST_INTEGER = 2**63 - 1  # that SQLite can hold
_PAGE = 1000  # rows read at once, unless the caller says otherwise
_TICK_COLUMNS = "run, seq, stamp, duration, skipped, estimate"


@dataclass(frozen=True, slots=True)
class Step:
    """A tick with all that it takes to compute it again, packed as `format` describes."""

    tick: Tick
    run: int
    fingerprint: str
    samples: bytes
    state: bytes
    origin: bytes | None


class Checkpoint(NamedTuple):
    """The filter as a lab result found it: at tick `after`, with all results drawn before."""

    first_seq: int
    """That of the first tick that has the result."""
    after: int
    state: bytes


class Summary(NamedTuple):
    """The least and the greatest stamp and packed estimate of some ticks of one run."""

    run: int
    since: int
    until: int
    low: bytes
    high: bytes


class _Run(NamedTuple):
    id: int
    layout: Layout
    saved_fingerprint: str


class JournalReader:
    """A journal that does not exist yet reads as empty. Methods raise JournalError."""

    def __init__(self, path: Path, on_damage: Callable[[str], object] = lambda cause: None) -> None:
        self.path = path
        self._on_damage = on_damage

    # Ticks

    def extent(self, since: int | None = None, until: int | None = None) -> tuple[int, int]:
        """The first and last seq among the ticks stamped in that range; (1, 0) for none."""
        if since is None and until is None:
            rows = self._query("SELECT (SELECT min(seq) FROM ticks), (SELECT max(seq) FROM ticks)")
        else:
            rows = self._query(
                "SELECT min(seq), max(seq) FROM ticks INDEXED BY ticks_by_stamp "
                "WHERE stamp BETWEEN ? AND ?",
                *_stamp_range(since, until),
            )
        first, last = rows[0] if rows else (None, None)
        return first or 1, last or 0

    def ticks(
        self, after: int = 0, limit: int = _PAGE, since: int | None = None, until: int | None = None
    ) -> list[Tick]:
        """Oldest first."""
        return next(self.pages(after, limit, since, until), [])

    def pages(
        self, after: int = 0, size: int = _PAGE, since: int | None = None, until: int | None = None
    ) -> Iterator[list[Tick]]:
        """Up to the tick that is newest when the first page is asked for."""
        first, last = self.extent(since, until)
        after = max(after, first - 1)
        # The plus sign keeps SQLite from using the index of stamps, and then having to sort.
        sql = (
            f"SELECT {_TICK_COLUMNS} FROM ticks "
            "WHERE seq > ? AND seq <= ? AND +stamp BETWEEN ? AND ? ORDER BY seq LIMIT ?"
        )
        while rows := self._with_runs(sql, after, last, *_stamp_range(since, until), size):
            page = [PackedTick(*columns).unpacked(run.layout) for run, columns in rows]
            yield page
            after = page[-1].seq

    def newest_tick(self) -> Tick | None:
        step = self.newest_step()
        return step.tick if step else None

    def first_since(self, stamp: int) -> int:
        """The seq of the earliest tick stamped then or later; beyond every seq for none."""
        rows = self._query("SELECT seq FROM ticks WHERE stamp >= ? ORDER BY stamp LIMIT 1", stamp)
        return int(rows[0][0]) if rows else _LARGEST_INTEGER

    def last_before(self, stamp: int) -> int | None:
        """The seq of the latest tick stamped before then."""
        sql = "SELECT seq FROM ticks WHERE stamp < ? ORDER BY stamp DESC LIMIT 1"
        rows = self._query(sql, stamp)
        return int(rows[0][0]) if rows else None

    # Ticks as they are stored, for the other modules of this folder

    def steps(self, after: int = 0, limit: int = _PAGE) -> list[Step]:
        rows = self._with_runs(
            f"SELECT {_TICK_COLUMNS}, samples, state, origin FROM ticks "
            "WHERE seq > ? ORDER BY seq LIMIT ?",
            after,
            limit,
        )
        fingerprints: dict[int, str] = {}
        steps = []
        for run, (*tick_columns, samples, state, origin) in rows:
            if run.id not in fingerprints:
                fingerprints[run.id] = self._fingerprint(run.id, run.saved_fingerprint)
            tick = PackedTick(*tick_columns).unpacked(run.layout)
            steps.append(Step(tick, run.id, fingerprints[run.id], samples, state, origin))
        return steps

    def newest_step(self) -> Step | None:
        _, last = self.extent()
        steps = self.steps(last - 1, 1)
        return steps[0] if steps else None

    def last_with_state(self, seq: int) -> int | None:
        """The latest tick up to that one whose state is stored."""
        sql = "SELECT seq FROM ticks WHERE seq <= ? AND length(state) ORDER BY seq DESC LIMIT 1"
        rows = self._query(sql, seq)
        return int(rows[0][0]) if rows else None

    def summaries(self, first: int, last: int) -> list[Summary]:
        """The stored ones that end with one of these ticks."""
        sql = "SELECT run, since, until, low, high FROM summaries WHERE seq BETWEEN ? AND ?"
        return [Summary(*row) for row in self._query(sql, first, last)]

    def ticks_as_summaries(self, first: int, last: int) -> list[Summary]:
        sql = "SELECT run, stamp, stamp, estimate, estimate FROM ticks WHERE seq BETWEEN ? AND ?"
        return [Summary(*row) for row in self._query(sql, first, last)]

    def last_checkpoint(self, drawn_before: int) -> Checkpoint | None:
        """That of the last lab result to arrive, among those drawn before that tick."""
        sql = "SELECT seq, after, origin FROM results WHERE after < ? ORDER BY id DESC LIMIT 1"
        rows = self._query(sql, drawn_before)
        return Checkpoint(*rows[0]) if rows else None

    def state_revised_after(self, seq: int) -> bytes | None:
        """The filter as the last lab result left it, if one has arrived since that tick."""
        sql = "SELECT revised FROM results WHERE seq > ? ORDER BY id DESC LIMIT 1"
        rows = self._query(sql, seq)
        return bytes(rows[0][0]) if rows else None

    # Runs: each start of the loop begins one

    def fingerprints(self) -> set[str]:
        rows = self._query("SELECT id, fingerprint FROM runs")
        return {self._fingerprint(run, saved) for run, saved in rows}

    def layouts_by_run(self) -> dict[int, Layout]:
        rows = self._query("SELECT id, layout FROM runs")
        return {run: layout_from_json(text) for run, text in rows}

    def layouts(self) -> list[Layout]:
        return list(dict.fromkeys(self.layouts_by_run().values()))

    def plants_newest_first(self) -> Iterator[Plant]:
        """Raises InputError, ValueError or KeyError on reaching one that cannot be loaded."""
        for (text,) in self._query("SELECT plant FROM runs ORDER BY id DESC"):
            yield build_plant(json.loads(text), self.path.name, drivers=DRIVERS)

    # Events, lab results and counters

    def events(self, after: int = 0, limit: int = _PAGE) -> list[Event]:
        return self._events("id > ? ORDER BY id LIMIT ?", after, limit)

    def input_events(self) -> list[Event]:
        """All writes and safe values, oldest first."""
        return self._events("kind IN ('write', 'safe') ORDER BY id")

    def lab_results(self, drawn_after: int = 0) -> list[LabResult]:
        """Those drawn after that tick."""
        sql = "SELECT name, value, stamp, time, after FROM results WHERE after >= ?"
        return [LabResult(*row) for row in self._query(sql, drawn_after)]

    def lab_value(self, name: str, stamp: int) -> float | None:
        """The result for the sample that was drawn at exactly that time."""
        rows = self._query("SELECT value FROM results WHERE name = ? AND stamp = ?", name, stamp)
        return float(rows[0][0]) if rows else None

    def counter(self, name: str) -> int:
        rows = self._query("SELECT value FROM counters WHERE name = ?", name)
        return int(rows[0][0]) if rows else 0

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection | None]:
        try:
            with short_connection(self.path, "ro") as database:
                yield database
        except JournalDamaged as error:
            self._on_damage(str(error).removeprefix(f"{self.path.name}: "))
            raise

    def _query(self, sql: str, *arguments: object) -> list[Any]:
        with self._connection() as database:
            return database.execute(sql, arguments).fetchall() if database else []

    def _with_runs(self, sql: str, *arguments: object) -> list[tuple[_Run, list[Any]]]:
        """For a query whose first column is a run's id: each row's run, and its other columns."""
        runs: dict[int, _Run] = {}
        with self._connection() as database:
            if not database:
                return []
            rows = database.execute(sql, arguments).fetchall()
            for run in {row[0] for row in rows}:
                of_run = "SELECT layout, fingerprint FROM runs WHERE id = ?"
                layout, fingerprint = database.execute(of_run, [run]).fetchone()
                runs[run] = _Run(run, layout_from_json(layout), fingerprint)
        return [(runs[run], columns) for run, *columns in rows]

    def _events(self, where: str, *arguments: object) -> list[Event]:
        rows = self._query(f"SELECT * FROM events WHERE {where}", *arguments)
        return [
            Event(number, seq, stamp, kind, json.loads(detail))
            for number, seq, stamp, kind, detail in rows
        ]

    def _fingerprint(self, run: int, saved: str) -> str:
        if saved.startswith(VERSION):
            return saved
        rows = self._query("SELECT plant FROM runs WHERE id = ?", run)
        return _upgraded_fingerprint(saved, rows[0][0]) if rows else saved


@lru_cache(maxsize=256)
def _upgraded_fingerprint(saved: str, plant: str) -> str:
    """Today's fingerprint for a run of the first release, from the plant file stored with it.

    That release had only discrete process noise.
    """
    try:
        tables = json.loads(plant) | {"process_noise": "discrete", "devices": {}, "simulation": {}}
        return build_plant(tables, "the journal", drivers=DRIVERS).fingerprint()
    except (InputError, ValueError, TypeError):  # then no plant of today is that run's
        return saved


def _stamp_range(since: int | None, until: int | None) -> tuple[int, int]:
    def storable(stamp: int) -> int:
        return min(max(stamp, -_LARGEST_INTEGER), _LARGEST_INTEGER)

    earliest = -_LARGEST_INTEGER if since is None else storable(since)
    latest = _LARGEST_INTEGER if until is None else storable(until)
    return earliest, latest
