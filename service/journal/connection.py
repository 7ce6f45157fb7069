"""Short-lived connections, for everyone but the loop, which keeps one open."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal

from service.journal.errors import journal_error
from service.journal.format import check_format


@contextmanager
def short_connection(path: Path, mode: Literal["ro", "rw"]) -> Iterator[sqlite3.Connection | None]:
    """None if there is no journal yet. Being short, it outlives none that is set aside.

    Each statement commits by itself: a thread that waited for the GIL in the middle of a
    transaction would keep the loop from writing.
    """
    if not path.exists():
        yield None
        return
    try:
        address = f"{path.absolute().as_uri()}?mode={mode}"
        with closing(sqlite3.connect(address, uri=True, isolation_level=None)) as database:
            yield database if check_format(database, path) else None
    except sqlite3.Error as error:
        raise journal_error(error, f"{path.name}: {error}") from None
