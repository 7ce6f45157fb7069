"""Keeping a journal within its bounds, and on the disk."""

import sqlite3
import time
from contextlib import suppress

from service.journal.writer import Journal, store_counters
from service.settings import Settings

_CHUNK = 500  # ticks deleted in one go, for which the next tick may have to wait
_EVERY = 5.0  # seconds; this bounds what a power cut can take
_BETWEEN_CHUNKS = 0.02


class Housekeeping:
    """In the rig's own thread, as its connection is the journal's only writer."""

    def __init__(self, journal: Journal, settings: Settings, interval: float) -> None:
        self._journal, self._settings = journal, settings
        self._keep = settings.keep_days * 86_400 / interval, settings.keep_mb * 1e6
        self.due = time.monotonic() + _EVERY

    def run(self, counters: dict[str, int]) -> None:
        more = False
        with suppress(sqlite3.Error, OSError):  # the ticks report a journal that is in trouble
            database = self._journal.open()
            with database:
                if counters:
                    store_counters(database, counters)
                more = tidy(database, *self._keep, self._sent(database))
        with suppress(sqlite3.Error, OSError):  # even on a full disk, where it frees the WAL
            if not more:
                self._journal.open().execute("PRAGMA wal_checkpoint(PASSIVE)")
        self.due = time.monotonic() + (_BETWEEN_CHUNKS if more else _EVERY)

    def _sent(self, database: sqlite3.Connection) -> int | None:
        if not self._settings.influx_url:
            return None
        name = f"sent {self._settings.influx_destination}"
        row = database.execute("SELECT value FROM counters WHERE name = ?", [name]).fetchone()
        return int(row[0]) if row else 0


def tidy(
    database: sqlite3.Connection, keep_ticks: float, keep_bytes: float, sent: int | None
) -> bool:
    """Delete a chunk of the oldest ticks if there are too many; whether more may be to do.

    Age is counted in ticks, so that neither a wrong clock nor a holiday empties the journal.
    Ticks after `sent` give way only to the limit on size; the sender counts those.
    """
    sql = "SELECT (SELECT min(seq) FROM ticks), (SELECT max(seq) FROM ticks)"
    first, last = database.execute(sql).fetchone()
    if first is None:
        return False
    doomed = min(last - keep_ticks, last if sent is None else sent)
    if _bytes_used(database) > keep_bytes:
        doomed = first + max((last - first) // 20, 1)
    doomed = int(min(doomed, first + _CHUNK - 1, last - 1))
    if doomed < first:
        return False
    for table in ("ticks", "summaries", "results", "events"):
        database.execute(f"DELETE FROM {table} WHERE seq <= ?", [doomed])
    database.execute("DELETE FROM runs WHERE id < (SELECT run FROM ticks ORDER BY seq LIMIT 1)")
    return doomed == first + _CHUNK - 1 or _bytes_used(database) > keep_bytes


def _bytes_used(database: sqlite3.Connection) -> int:
    sql = (
        "SELECT (page_count - freelist_count) * page_size "
        "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    )
    return int(database.execute(sql).fetchone()[0])
