"""Reading a journal, from any thread or process, while the loop writes it."""

import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any

from drivers.registry import DRIVERS
from estimators.runtime.records import Estimate, Layout, Published
from plant_configs.schema.errors import InputError
from plant_configs.schema.fingerprint import VERSION
from plant_configs.schema.loader import build_plant
from service.journal.writer import Tick, check_format, is_damage

LAST = 2**63 - 1
_TICK = "seq, stamp, duration, skipped, estimate, run"


class JournalError(Exception):
    """The journal cannot be used just now."""


@dataclass(frozen=True, slots=True)
class Step:
    """A tick with all that it takes to compute it again."""

    tick: Tick
    fingerprint: str
    run: int
    samples: bytes
    state: bytes
    origin: bytes | None


@dataclass(frozen=True, slots=True)
class Event:
    id: int
    seq: int
    stamp: int
    kind: str
    detail: dict[str, Any]


def is_journal(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():  # opening a pipe and closing it again would end its writer
            with path.open("rb") as file:
                return file.read(16) == b"SQLite format 3\0"
    return False


@lru_cache(maxsize=256)
def _layout(text: str) -> Layout:
    saved = json.loads(text)
    values = (value | {"valid": tuple(map(tuple, value["valid"]))} for value in saved["values"])
    published = tuple(Published(**value) for value in values)
    return Layout(published, tuple(saved["inputs"]), tuple(saved["sensors"]))


@lru_cache(maxsize=256)
def _upgraded(fingerprint: str, plant: str) -> str:
    """Today's fingerprint for a run of the first release, from the plant file stored with it.

    That release had only discrete process noise.
    """
    try:
        tables = json.loads(plant) | {"process_noise": "discrete", "devices": {}, "simulation": {}}
        return build_plant(tables, "the journal", drivers=DRIVERS).fingerprint()
    except (InputError, ValueError, TypeError):  # then no plant of today is that run's
        return fingerprint


class JournalReader:
    """A journal that does not exist yet reads as empty. Methods raise JournalError."""

    def __init__(self, path: Path, on_damage: Callable[[str], object] = lambda cause: None) -> None:
        self.path, self._on_damage = path, on_damage

    @contextmanager
    def connection(self, mode: str = "ro") -> Iterator[sqlite3.Connection | None]:
        """A short-lived one, so that none outlives a journal that is set aside.

        Each statement commits by itself: a thread that waited for the GIL in the middle of a
        transaction would keep the loop from writing.
        """
        if not self.path.exists():
            yield None
            return
        try:
            address = f"{self.path.absolute().as_uri()}?mode={mode}"
            with closing(sqlite3.connect(address, uri=True, isolation_level=None)) as database:
                yield database if check_format(database, self.path) else None
        except sqlite3.Error as error:
            if is_damage(error):
                self._on_damage(str(error))
            raise JournalError(f"{self.path.name}: {error}") from None

    def query(self, sql: str, *arguments: object) -> list[Any]:
        with self.connection() as database:
            return database.execute(sql, arguments).fetchall() if database else []

    def extent(self, since: int | None = None, until: int | None = None) -> tuple[int, int]:
        """The first and last seq among the ticks stamped in that range; (1, 0) for none."""
        rows = self.query("SELECT (SELECT min(seq) FROM ticks), (SELECT max(seq) FROM ticks)")
        if since is not None or until is not None:
            sql = "SELECT min(seq), max(seq) FROM ticks INDEXED BY ticks_by_stamp "
            sql += "WHERE stamp BETWEEN ? AND ?"
            rows = self.query(sql, *_range(since, until))
        first, last = rows[0] if rows else (None, None)
        return first or 1, last or 0

    def ticks(
        self, after: int = 0, limit: int = 1000, since: int | None = None, until: int | None = None
    ) -> list[Tick]:
        """Oldest first."""
        return next(self.pages(after, limit, since, until), [])

    def pages(
        self, after: int = 0, size: int = 1000, since: int | None = None, until: int | None = None
    ) -> Iterator[list[Tick]]:
        """Up to the tick that is newest when the first page is asked for."""
        first, last = self.extent(since, until)
        after = max(after, first - 1)
        where = "seq > ? AND seq <= ? AND +stamp BETWEEN ? AND ? ORDER BY seq LIMIT ?"
        while rows := self._select("", where, after, last, *_range(since, until), size):
            yield [tick for tick, *_ in rows]
            after = rows[-1][0].seq

    def steps(self, after: int = 0, limit: int = 1000) -> list[Step]:
        where = "seq > ? ORDER BY seq LIMIT ?"
        rows = self._select(", run, samples, state, origin", where, after, limit)
        runs = {run: self._fingerprint(run, saved) for saved, run in {row[1:3] for row in rows}}
        return [Step(tick, runs[run], run, *rest) for tick, _, run, *rest in rows]

    def stretches(self) -> Iterator[list[Step]]:
        """All steps, in short lists that each have one layout."""
        first, last = self.extent()
        after = first - 1
        while after < last and (steps := self.steps(after, min(2000, last - after))):
            for _, alike in groupby(steps, lambda step: step.tick.estimate.layout):
                yield list(alike)
            after = steps[-1].tick.seq

    def fingerprints(self) -> set[str]:
        return {self._fingerprint(*row) for row in self.query("SELECT id, fingerprint FROM runs")}

    def newest(self) -> Step | None:
        return next(iter(self.steps(self.extent()[1] - 1, 1)), None)

    def first_since(self, stamp: int) -> int:
        """The seq of the earliest tick stamped then or later; LAST for none."""
        rows = self.query("SELECT seq FROM ticks WHERE stamp >= ? ORDER BY stamp LIMIT 1", stamp)
        return int(rows[0][0]) if rows else LAST

    def layouts_by_run(self) -> dict[int, Layout]:
        return {run: _layout(text) for run, text in self.query("SELECT id, layout FROM runs")}

    def layouts(self) -> list[Layout]:
        return list(dict.fromkeys(self.layouts_by_run().values()))

    def events(self, after: int = 0, limit: int = 1000) -> list[Event]:
        return self.events_where("id > ? ORDER BY id LIMIT ?", after, limit)

    def events_where(self, where: str, *arguments: object) -> list[Event]:
        rows = self.query(f"SELECT * FROM events WHERE {where}", *arguments)
        return [Event(id_, seq, at, kind, json.loads(text)) for id_, seq, at, kind, text in rows]

    def counter(self, name: str) -> int:
        rows = self.query("SELECT value FROM counters WHERE name = ?", name)
        return int(rows[0][0]) if rows else 0

    def _fingerprint(self, run: int, saved: str) -> str:
        if not saved.startswith(VERSION):
            for (plant,) in self.query("SELECT plant FROM runs WHERE id = ?", run):
                return _upgraded(saved, plant)
        return saved

    def _select(self, more: str, where: str, *arguments: object) -> list[tuple[Any, ...]]:
        """For each row: its Tick, its run's fingerprint, and the `more` columns."""
        with self.connection() as database:
            if not database:
                return []
            sql = f"SELECT {_TICK}{more} FROM ticks WHERE {where}"
            rows = database.execute(sql, arguments).fetchall()
            sql = "SELECT layout, fingerprint FROM runs WHERE id = ?"
            saved = {run: database.execute(sql, [run]).fetchone() for run in {r[5] for r in rows}}
        runs = {run: (_layout(text), fingerprint) for run, (text, fingerprint) in saved.items()}
        return [
            (Tick(seq, stamp, spent, skipped, Estimate(runs[run][0], data)), runs[run][1], *rest)
            for seq, stamp, spent, skipped, data, run, *rest in rows
        ]


def _range(since: int | None, until: int | None) -> tuple[int, int]:
    ends = (-LAST if since is None else since, LAST if until is None else until)
    low, high = (min(max(end, -LAST), LAST) for end in ends)
    return low, high
