"""Which of the oldest ticks a journal gives up, to stay within its limits."""

import sqlite3
from dataclasses import dataclass

_DELETED_AT_ONCE = 500  # ticks, for which the next tick may have to wait
_PARTS_WHEN_TOO_LARGE = 20  # a file above its limit loses one such part, and is measured again


@dataclass(frozen=True)
class Retention:
    ticks: float
    """Age is counted in ticks, so that neither a wrong clock nor a holiday empties the journal."""
    size: float
    """In bytes."""
    sent_counter: str | None = None
    """The counter that says which ticks InfluxDB has. Later ones give way only to `size`."""


def delete_oldest(database: sqlite3.Connection, retention: Retention) -> bool:
    """Gives whether there may be more to delete. The newest tick always stays."""
    sql = "SELECT (SELECT min(seq) FROM ticks), (SELECT max(seq) FROM ticks)"
    first, last = database.execute(sql).fetchone()
    if first is None:
        return False

    if _bytes_used(database) > retention.size:
        wanted = first + max((last - first) // _PARTS_WHEN_TOO_LARGE, 1)
    elif retention.sent_counter is None:
        wanted = last - retention.ticks
    else:
        wanted = min(last - retention.ticks, _counter(database, retention.sent_counter))
    most_at_once = first + _DELETED_AT_ONCE - 1
    delete_up_to = int(min(wanted, most_at_once, last - 1))
    if delete_up_to < first:
        return False

    for table in ("ticks", "summaries", "results", "events"):
        database.execute(f"DELETE FROM {table} WHERE seq <= ?", [delete_up_to])
    database.execute("DELETE FROM runs WHERE id < (SELECT run FROM ticks ORDER BY seq LIMIT 1)")
    return delete_up_to == most_at_once or _bytes_used(database) > retention.size


def _counter(database: sqlite3.Connection, name: str) -> int:
    row = database.execute("SELECT value FROM counters WHERE name = ?", [name]).fetchone()
    return int(row[0]) if row else 0


def _bytes_used(database: sqlite3.Connection) -> int:
    sql = (
        "SELECT (page_count - freelist_count) * page_size "
        "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    )
    return int(database.execute(sql).fetchone()[0])
