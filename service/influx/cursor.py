"""How far InfluxDB has got in one rig's journal, and what stands in its way."""

import logging
import math
import struct
import time
from contextlib import suppress
from dataclasses import dataclass

from service.influx.line_protocol import points
from service.journal.entries import Tick
from service.journal.errors import JournalError
from service.journal.format import influx_counter
from service.live_rig import LiveRig

LOSS_SHOWN_FOR = 10.0  # seconds at least, so that health does not flicker between two losses
_FROM_A_DAMAGED_ROW = (ValueError, TypeError, IndexError, OverflowError, struct.error)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Unsent:
    """The next ticks of a journal, as lines."""

    last: Tick
    lines: dict[int, list[str]]
    """By seq. A tick that is gone or unreadable has no entry."""
    more: bool


class Cursor:
    """Its three counts are of ticks, and are kept in the journal for each destination."""

    def __init__(self, rig: LiveRig, destination: str) -> None:
        self.rig, self._destination = rig, destination
        self.sent = 0
        """The seq up to which all is dealt with."""
        self.refused = 0
        """With a line that InfluxDB can never store."""
        self.dropped = 0
        """Gone from the journal before they could be sent."""
        self.held_because = ""
        """Why InfluxDB refuses this rig's lines for now."""
        self._sent_stamp: int | None = None
        self._journal_problem = ""
        self._loss, self._lost_at, self._still_losing = "", -math.inf, False
        with suppress(JournalError):
            self.refused = rig.journal.counter(influx_counter("refused", destination))
            self.dropped = rig.journal.counter(influx_counter("dropped", destination))
            self.sent = rig.journal.counter(influx_counter("sent", destination))
            for tick in rig.journal.ticks(self.sent - 1, 1):
                self._sent_stamp = tick.stamp

    @property
    def backlog(self) -> int:
        return max(self.rig.seq - self.sent, 0)

    @property
    def problem(self) -> str:
        return self.held_because or self._journal_problem or self._recent_loss

    def unsent(self, limit: int) -> Unsent | None:
        published = self.rig.seq  # read first: the journal has a tick before anyone hears of it
        try:
            ticks = self._ticks_after_sent(limit)
        except Exception as error:  # damage that SQLite does not notice can raise anything
            self._journal_problem = f"the journal cannot be read: {error}"
            return None
        if not ticks:
            gone = f"estimates {self.sent + 1} to {published} are not in the journal"
            self._journal_problem = gone if published > self.sent else ""
            return None
        self._journal_problem = ""
        lines = {}
        for tick in ticks:
            with suppress(*_FROM_A_DAMAGED_ROW):
                lines[tick.seq] = points(self.rig.name, tick)
        return Unsent(ticks[-1], lines, more=len(ticks) >= limit)

    def advance(self, unsent: Unsent, bad_lines: dict[str, str]) -> None:
        """All its lines are now stored, but for those in `bad_lines`, which gives the causes."""
        causes = {
            seq: bad_lines[line]
            for seq, lines in unsent.lines.items()
            for line in lines
            if line in bad_lines
        }
        gone = unsent.last.seq - self.sent - len(unsent.lines)
        if causes:
            self._note_loss(f"lines that can never be stored are skipped: {causes[max(causes)]}")
        if gone:
            self._note_loss(f"{gone} estimates left the journal before InfluxDB had them")
        self._still_losing = bool(causes or gone)
        self.refused += len(causes)
        self.dropped += gone
        self.sent, self._sent_stamp = unsent.last.seq, unsent.last.stamp
        self.held_because = ""
        self._save()

    @property
    def _recent_loss(self) -> str:
        recent = self._still_losing or time.monotonic() - self._lost_at < LOSS_SHOWN_FOR
        return self._loss if recent else ""

    def _note_loss(self, loss: str) -> None:
        if not self._recent_loss:
            log.error("%s: InfluxDB: %s", self.rig.name, loss)
        self._loss, self._lost_at = loss, time.monotonic()

    def _ticks_after_sent(self, limit: int) -> list[Tick]:
        """A journal that replaced a damaged one may use old seqs again; it is then sent whole."""
        journal = self.rig.journal
        ticks = journal.ticks(self.sent - 1, limit + 1)
        if not ticks:
            first, last = journal.extent()
            replaced = first <= last < self.sent
        else:
            replaced = ticks[0].seq == self.sent and ticks[0].stamp != self._sent_stamp
        if replaced:
            self.sent = journal.extent()[0] - 1
            self._save()
            return journal.ticks(self.sent, limit)
        return [tick for tick in ticks if tick.seq > self.sent]

    def _save(self) -> None:
        counters = {
            influx_counter("sent", self._destination): self.sent,
            influx_counter("refused", self._destination): self.refused,
            influx_counter("dropped", self._destination): self.dropped,
        }
        with suppress(JournalError):  # at worst, the next start sends some lines again
            self.rig.save_counters(counters)
