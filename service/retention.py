"""Keeping a journal within its bounds, and on the disk."""

import sqlite3

from service.journal_reader import JournalReader

_CHUNK = 500  # ticks deleted in one go, for which the loop may have to wait


def tidy(reader: JournalReader, keep_ticks: float, keep_bytes: float, sent: int | None) -> bool:
    """Delete a chunk of the oldest ticks if there are too many; whether more is to do.

    Age is counted in ticks, so that neither a wrong clock nor a holiday empties the journal.
    Ticks after `sent` give way only to the limit on size; the sender counts those.
    """
    first, last = reader.extent()
    with reader.connection("rw") as database:
        if not database:
            return False
        doomed = min(last - keep_ticks, last if sent is None else sent)
        if _bytes_used(database) > keep_bytes:
            doomed = first + max((last - first) // 20, 1)
        doomed = int(min(doomed, first + _CHUNK - 1, last - 1))
        if doomed < first:
            # This bounds what a power cut can take.
            database.execute("PRAGMA wal_checkpoint(PASSIVE)")
            return False
        for table in ("ticks", "summaries", "results"):
            database.execute(f"DELETE FROM {table} WHERE seq <= ?", [doomed])
        # The last write to an input says whether it is owed its safe value, so that stays.
        database.execute(
            "DELETE FROM events WHERE seq <= ?1 AND id NOT IN (SELECT max(id) FROM events "
            "WHERE seq <= ?1 AND kind IN ('write', 'safe') "
            "GROUP BY json_extract(detail, '$.name'))",
            [doomed],
        )
        database.execute("DELETE FROM runs WHERE id < (SELECT run FROM ticks ORDER BY seq LIMIT 1)")
        return True


def _bytes_used(database: sqlite3.Connection) -> int:
    sql = (
        "SELECT (page_count - freelist_count) * page_size "
        "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    )
    return int(database.execute(sql).fetchone()[0])
