"""Between ticks: store the counters, delete the oldest ticks, and get the journal onto the disk."""

import time
from collections.abc import Mapping
from contextlib import suppress

from service.journal.errors import JournalError
from service.journal.format import influx_counter
from service.journal.retention import Retention
from service.journal.writer import Journal
from service.settings import Settings

_EVERY = 5.0  # seconds; this bounds what a power cut can take
_BETWEEN_DELETIONS = 0.02  # seconds; many old ticks go a few at a time, so that ticks get a turn
_SECONDS_PER_DAY = 86_400


class Housekeeping:
    """In the rig's own thread, as its connection is the journal's only writer."""

    def __init__(self, journal: Journal, settings: Settings, interval: float) -> None:
        self._journal = journal
        sent = influx_counter("sent", settings.influx_destination) if settings.influx_url else None
        self._retention = Retention(
            ticks=settings.keep_days * _SECONDS_PER_DAY / interval,
            size=settings.keep_mb * 1e6,
            sent_counter=sent,
        )
        self.due = time.monotonic() + _EVERY

    def run(self, counters: Mapping[str, int]) -> None:
        more_to_delete = False
        with suppress(JournalError):  # the ticks report a journal that is in trouble
            self._journal.store_counters(counters)
            more_to_delete = self._journal.delete_oldest(self._retention)
        if not more_to_delete:
            with suppress(JournalError):  # tried even on a full disk, where it frees the WAL
                self._journal.flush_to_disk()
        self.due = time.monotonic() + (_BETWEEN_DELETIONS if more_to_delete else _EVERY)
