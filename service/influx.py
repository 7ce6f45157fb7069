"""The InfluxDB writer: a cursor into each journal, so that an outage only delays points."""

import logging
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass

from typing_extensions import TypedDict

from service.journal import Tick
from service.journal_reader import JournalError
from service.line_protocol import points
from service.live import LiveRig
from service.settings import Settings

BATCH = 500  # ticks
_INTERVAL = 0.5
_LONGEST_PAUSE = 5.0
_LAST_CHANCE = 5.0  # seconds spent on a backlog when the service stops
_CURES = {
    401: "check SOFTSENSE_INFLUX_TOKEN",
    403: "the token may not write to this bucket",
    404: "check --influx-url, --influx-org and --influx-bucket",
}

log = logging.getLogger(__name__)


@dataclass
class Cursor:
    """Counts of ticks, kept in the journal for each destination."""

    sent: int = 0
    """The seq up to which all is dealt with."""
    refused: int = 0
    """In batches that InfluxDB took only in part, or not at all."""
    dropped: int = 0
    """Gone from the journal before they could be sent."""


class InfluxHealth(TypedDict):
    """Counts are of estimates, over all rigs."""

    backlog: int
    refused: int
    dropped: int
    problem: str | None
    last_refusal: str | None


class _Failure(Exception):
    def __init__(self, status: int, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.status, self.retry_after = status, retry_after


class InfluxWriter:
    def __init__(self, rigs: Iterable[LiveRig], settings: Settings) -> None:
        self._rigs, self._settings = list(rigs), settings
        self._key = f"{settings.influx_url} {settings.influx_org} {settings.influx_bucket}"
        self.cursors = {rig.name: self._load(rig) for rig in self._rigs}
        self.problem = ""
        self.last_refusal = ""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def backlog(self, rig: LiveRig) -> int:
        return max(rig.seq - self.cursors[rig.name].sent, 0)

    @property
    def degraded(self) -> bool:
        return bool(self.problem)

    def health(self) -> InfluxHealth:
        return {
            "backlog": sum(map(self.backlog, self._rigs)),
            "refused": sum(cursor.refused for cursor in self.cursors.values()),
            "dropped": sum(cursor.dropped for cursor in self.cursors.values()),
            "problem": self.problem or None,
            "last_refusal": self.last_refusal or None,
        }

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(2 * _LAST_CHANCE)

    def _run(self) -> None:
        # Imported here: it takes half a second and 25 MB, which a lab without InfluxDB saves.
        from influxdb_client.client.influxdb_client import InfluxDBClient
        from influxdb_client.client.write_api import SYNCHRONOUS

        settings = self._settings
        url, token = str(settings.influx_url).rstrip("/"), settings.influx_token or ""
        with InfluxDBClient(url, token, org=settings.influx_org, timeout=5000) as client:
            self._api = client.write_api(SYNCHRONOUS)  # its batching writer loses points
            pause = 0.0
            while not self._stopping.wait(pause):
                try:
                    pause = 0.0 if self._send_round() else _INTERVAL
                except _Failure as failure:
                    backoff = min(2 * max(pause, _INTERVAL / 2), _LONGEST_PAUSE)
                    pause = max(backoff, failure.retry_after)
            deadline = time.monotonic() + _LAST_CHANCE
            try:
                while self._send_round() and time.monotonic() < deadline:
                    pass
            except _Failure:
                log.warning("InfluxDB: the backlog stays in the journal for the next start")

    def _send_round(self) -> bool:
        """A batch of each rig; whether more is waiting."""
        more = False
        for rig in self._rigs:
            cursor = self.cursors[rig.name]
            try:
                if ticks := rig.journal.ticks(cursor.sent, BATCH):
                    self._write(rig.name, ticks)
                    self._save(rig)
                    more |= len(ticks) == BATCH
            except JournalError:
                continue  # health shows it, and the cursor in memory is still right
        return more

    def _write(self, rig: str, ticks: list[Tick]) -> None:
        cursor = self.cursors[rig]
        try:
            self._post("\n".join(line for tick in ticks for line in points(rig, tick)))
        except _Failure as failure:
            if failure.status == 413 and (half := len(ticks) // 2):
                self._write(rig, ticks[:half])
                self._write(rig, ticks[half:])
                return
            # A TLS port answers plain HTTP with 400, which says nothing about the points.
            if failure.status not in (400, 413, 422) or "HTTPS" in str(failure):
                if not self.problem:
                    log.warning("InfluxDB: %s; estimates wait in the journal", failure)
                self.problem = str(failure)
                raise
            if not self.last_refusal:
                log.error("InfluxDB refused points of %s: %s", rig, failure)
            cursor.refused += len(ticks)
            self.last_refusal = str(failure)
        if self.problem:
            log.info("InfluxDB answers again")
        if gap := ticks[-1].seq - cursor.sent - len(ticks):
            log.error("%s: %d estimates left the journal before InfluxDB had them", rig, gap)
        cursor.sent = ticks[-1].seq
        cursor.dropped += gap
        self.problem = ""

    def _post(self, body: str) -> None:
        try:
            self._api.write(self._settings.influx_bucket, record=body.encode())
        except Exception as error:  # its own errors, urllib3's and the socket's share no base
            status = getattr(error, "status", None) or 0
            said = str(getattr(error, "message", None) or error)
            if token := self._settings.influx_token:
                said = said.replace(token, "[token]")
            said = " ".join(said.split())[:200]
            cure = f"; {_CURES[status]}" if status in _CURES else ""
            message = f"HTTP {status}: {said}{cure}" if status else f"cannot be reached: {said}"
            after = str(getattr(error, "retry_after", ""))
            raise _Failure(
                status, message, min(int(after), 600) if after.isdecimal() else 0
            ) from None

    def _load(self, rig: LiveRig) -> Cursor:
        try:
            saved = {field: rig.journal.counter(f"{field} {self._key}") for field in vars(Cursor())}
        except JournalError:
            return Cursor()
        return Cursor(**saved)

    def _save(self, rig: LiveRig) -> None:
        cursor = vars(self.cursors[rig.name])
        rig.save_counters({f"{field} {self._key}": count for field, count in cursor.items()})
