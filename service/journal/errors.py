"""What can go wrong with a journal, in terms that need no knowledge of SQLite."""

import sqlite3

_PRIMARY_CODE = 0xFF  # the higher bits of SQLite's error code only add detail


class JournalError(Exception):
    """The journal cannot be used just now: the disk is full, say, or the file is busy."""


class JournalDamaged(JournalError):
    """The file is corrupt, so waiting will not help."""


def journal_error(cause: Exception, message: str) -> JournalError:
    """Our own error for one that SQLite or the operating system has raised."""
    code = getattr(cause, "sqlite_errorcode", 0) & _PRIMARY_CODE
    damaged = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    return JournalDamaged(message) if damaged else JournalError(message)
