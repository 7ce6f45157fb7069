"""The InfluxDB writer: a cursor into each journal, so that an outage only delays points."""

import logging
import math
import threading
import time
from collections.abc import Iterable
from contextlib import closing

from typing_extensions import TypedDict

from service.influx.client import Answer, InfluxClient, Verdict
from service.influx.cursor import Cursor, Unsent
from service.journal.format import numbers_per_estimate
from service.live_rig import LiveRig
from service.settings import Settings

# A batch is measured in the numbers of its estimates, which take about 30 bytes each. It shrinks
# while writes fail, so that a slow link gets through and an outage costs little work.
LARGEST_BATCH, SMALLEST_BATCH = 100_000, 2_000
INTERVAL = 0.5  # seconds between writes, once there is no backlog
LONGEST_PAUSE = 5.0  # seconds between attempts, and so how soon an outage's end is noticed
SLOW_ANSWER = 3.0  # seconds; InfluxDB 3 takes up to a second when it is well
FAR_BEHIND = 60.0  # seconds of backlog that degrade health: a dashboard is then out of date
_LAST_CHANCE = 5.0  # seconds spent on a backlog when the service stops

log = logging.getLogger(__name__)

Batch = list[tuple[Cursor, Unsent]]


class InfluxHealth(TypedDict):
    """Counts are of estimates, over all rigs."""

    backlog: int
    refused: int
    dropped: int
    problem: str | None
    last_refusal: str | None


class _NotStored(Exception):
    """The lines stay in the journal, and are sent again later."""

    def __init__(self, answer: Answer) -> None:
        super().__init__(answer.cause)
        self.answer = answer


class InfluxWriter:
    def __init__(self, rigs: Iterable[LiveRig], settings: Settings) -> None:
        self._settings = settings
        self.cursors = {rig.name: Cursor(rig, settings.influx_destination) for rig in rigs}
        self._outage = ""
        self._last_refusal = ""
        self._batch_size = LARGEST_BATCH
        self._asked_at = math.inf  # when the write that is under way began
        self._retry_held_at = 0.0
        self._give_up_at = math.inf
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def backlog(self, rig: LiveRig) -> int:
        return self.cursors[rig.name].backlog

    @property
    def problem(self) -> str:
        """Why estimates are not reaching InfluxDB; empty while they are."""
        if self._outage:
            return self._outage
        waited = time.monotonic() - self._asked_at
        if waited > SLOW_ANSWER:
            return f"a write has had no answer for {waited:.0f} s"
        for name, cursor in self.cursors.items():
            if problem := cursor.problem:
                return f"{name}: {problem}"
            if (cursor.backlog - 1) * cursor.rig.interval > FAR_BEHIND:
                return f"{name}: InfluxDB is {cursor.backlog} estimates behind"
        return ""

    @property
    def degraded(self) -> bool:
        return bool(self.problem)

    def health(self) -> InfluxHealth:
        cursors = self.cursors.values()
        return {
            "backlog": sum(cursor.backlog for cursor in cursors),
            "refused": sum(cursor.refused for cursor in cursors),
            "dropped": sum(cursor.dropped for cursor in cursors),
            "problem": self.problem or None,
            "last_refusal": self._last_refusal or None,
        }

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._give_up_at = time.monotonic() + _LAST_CHANCE
        self._stopping.set()
        self._thread.join(_LAST_CHANCE + SLOW_ANSWER)
        if any(cursor.backlog for cursor in self.cursors.values()):
            log.warning("InfluxDB: the backlog stays in the journal for the next start")

    def _run(self) -> None:
        try:
            with closing(InfluxClient(self._settings)) as self._client:
                self._send_until_stopped()
        except Exception as error:
            self._outage = f"the writer has failed: {error!r}; restart the service"
            raise

    def _send_until_stopped(self) -> None:
        pause = 0.0
        while True:
            stopping = self._stopping.wait(pause)
            try:
                more = self._send_round(stopping)
            except _NotStored as failure:
                if stopping:
                    return
                if not self._outage:
                    log.warning("InfluxDB: %s; estimates wait in the journal", failure)
                self._outage = str(failure)
                self._batch_size = max(self._batch_size // 2, SMALLEST_BATCH)
                backoff = min(max(2 * pause, INTERVAL), LONGEST_PAUSE)
                pause = max(backoff, failure.answer.retry_after)
                continue
            if stopping and not more:
                return
            pause = 0.0 if more else INTERVAL

    def _send_round(self, stopping: bool) -> bool:
        """One batch for all rigs, and now and then one for those that InfluxDB refuses.

        Returns whether more is waiting.
        """
        # The last ticks before a stop may be in the journal without having been reported.
        waiting = [c for c in self.cursors.values() if stopping or c.rig.seq != c.sent]
        flowing = [cursor for cursor in waiting if not cursor.held_because]
        held = [cursor for cursor in waiting if cursor.held_because]
        more = self._send(self._gather(flowing))
        if held and (stopping or time.monotonic() >= self._retry_held_at):
            more |= self._send(self._gather(held))
        return more

    def _gather(self, cursors: list[Cursor]) -> Batch:
        batch = []
        for cursor in cursors:
            share = self._batch_size // len(cursors) // numbers_per_estimate(cursor.rig.layout)
            if unsent := cursor.unsent(max(share, 1)):
                batch.append((cursor, unsent))
        return batch

    def _send(self, batch: Batch) -> bool:
        """A batch that is refused for now is halved until the rigs at fault stand alone."""
        lines = [line for _, unsent in batch for tick in unsent.lines.values() for line in tick]
        try:
            bad_lines = self._store(lines)
        except _NotStored as failure:
            if failure.answer.verdict is Verdict.UNAVAILABLE:
                raise
            if len(batch) > 1:
                half = len(batch) // 2
                return self._send(batch[:half]) | self._send(batch[half:])
            self._hold(batch[0][0], str(failure))
            return False
        for cursor, unsent in batch:
            cursor.advance(unsent, bad_lines)
        if lines:
            if self._outage:
                log.info("InfluxDB answers again")
            self._outage = ""
            self._batch_size = min(2 * self._batch_size, LARGEST_BATCH)
        return any(unsent.more for _, unsent in batch)

    def _hold(self, cursor: Cursor, cause: str) -> None:
        if not cursor.held_because:
            log.warning("%s: InfluxDB: %s; estimates wait in the journal", cursor.rig.name, cause)
        cursor.held_because, self._outage = cause, ""
        self._retry_held_at = time.monotonic() + LONGEST_PAUSE

    def _store(self, lines: list[str]) -> dict[str, str]:
        """Get a 204 for every line but those that can never be stored, which it returns with why.

        Bad lines that the server does not name are found by halving. They are mostly of one
        series, so in sorted order a few writes part them from the rest.
        """
        bad_lines: dict[str, str] = {}
        parts = [lines] if lines else []
        while parts:
            part = parts.pop()
            answer = self._write(part)
            if answer.verdict is Verdict.STORED:
                continue
            can_be_split = answer.verdict is Verdict.TOO_LARGE and len(part) > 1
            if answer.verdict is not Verdict.BAD_LINES and not can_be_split:
                raise _NotStored(answer)
            all_are_bad = len(part) in (1, answer.dropped)
            bad = range(len(part)) if all_are_bad else answer.named_lines
            if bad:
                bad_lines |= {part[index]: answer.cause for index in bad}
                self._last_refusal = answer.cause
                pieces = [[line for line in part if line not in bad_lines]]
            else:
                part = sorted(part, key=lambda line: line.partition(" ")[0])
                pieces = [part[len(part) // 2 :], part[: len(part) // 2]]
            parts += filter(None, pieces)
        return bad_lines

    def _write(self, lines: list[str]) -> Answer:
        if time.monotonic() > self._give_up_at:
            return Answer(Verdict.UNAVAILABLE, "the service is stopping")
        self._asked_at = time.monotonic()
        answer = self._client.write(lines)
        self._asked_at = math.inf
        return answer
