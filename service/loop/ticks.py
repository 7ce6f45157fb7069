"""One rig at its fixed rate: poll, step, commit, report. Between ticks it takes commands."""

import logging
import math
import sqlite3
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from queue import Empty

from drivers.wiring import Wiring
from estimators.runtime.records import Sample
from plant_configs.schema.tables import Plant
from service.journal.reader import JournalError, JournalReader
from service.journal.retention import Housekeeping
from service.journal.writer import Journal, wall_stamp
from service.loop.lab_results import LabResults
from service.loop.mailbox import Mailbox
from service.loop.messages import Command, Outcome, Refused, Report, Start
from service.loop.polling import Poller
from service.loop.recording import Recorder
from service.loop.watchdog import HUNG_AFTER, Watchdog
from service.loop.writes import Actuation

CLOCK_JUMP = 1.0  # seconds between wall and monotonic clock that count as a jump
_SLICE = 0.002  # seconds of catching up between looks at the inbox
_LOG_EVERY = 60.0  # seconds between log lines about one lasting or recurring problem
_WAITS_PER_CHANNEL = 4  # time-outs that a request can take, with the recovery of its bus

log = logging.getLogger(__name__)


class RigLoop:
    def __init__(
        self,
        plant: Plant,
        start: Start,
        wiring: Wiring,
        send: Callable[[Report | Outcome], None],
        mailbox: Mailbox,
        actuation: Actuation,
        watchdog: Watchdog,
    ) -> None:
        self._name, self._send = plant.name, send
        self._mailbox, self._actuation, self._watchdog = mailbox, actuation, watchdog
        self._interval = plant.period / start.settings.speed
        self._longest_round = _longest_round(plant, self._interval)
        self._journal = Journal(start.settings.journal_path(plant.name), plant)
        self._journal.seq = start.served[plant.name]
        self._housekeeping = Housekeeping(self._journal, start.settings, self._interval)
        self._recorder = Recorder(plant, self._journal, start.settings.speed)
        self._poller = Poller(plant, wiring, self._interval)
        self._lab = LabResults(self._recorder, self._journal, send)
        self._report = Report(plant.name)
        self._skipped = 0  # since the last stored tick
        self._clock_offset = time.time() - time.monotonic()
        self._logged: dict[str, float] = {}

    def run(self) -> None:
        try:
            self._recall()
            self._keep_time()
            self._read_news()
        finally:
            self._journal.close()
        self._poller.close()

    def _recall(self) -> None:
        reader = JournalReader(self._journal.path, self._recorder.abandon_journal)
        try:
            self._journal.open()
            self._recorder.recall(reader)
        except (sqlite3.Error, OSError, JournalError) as error:
            log.error("%s: journal: %s", self._name, error)

    def _keep_time(self) -> None:
        deadline = time.monotonic()
        while not self._mailbox.stopping:
            self._watchdog.feed()
            command = self._next_command(until=min(deadline, self._housekeeping.due))
            self._read_news()
            if command:
                self._obey(command)
                self._read_news()
            else:
                self._lab.work(until=min(deadline, time.monotonic() + _SLICE))
            if (late := time.monotonic() - deadline) >= 0:
                skipped = int(late / self._interval)
                deadline += (skipped + 1) * self._interval
                self._tick(skipped)
                self._watchdog.feed()
                self._watchdog.allowance = self._longest_round
            if time.monotonic() >= self._housekeeping.due:
                self._housekeeping.run(self._mailbox.counters)

    def _next_command(self, until: float) -> Command | None:
        wait = 0 if self._lab.jobs else max(until - time.monotonic(), 0)
        try:
            return self._mailbox.commands.get(timeout=wait)
        except Empty:
            return None

    def _read_news(self) -> None:
        """The filter learns of a write when it happens, not a period later."""
        while self._mailbox.input_changes:
            name, value = self._mailbox.input_changes.popleft()
            sample = Sample(self._recorder.plant_time(time.monotonic()), {name: value})
            self._recorder.absorb(self._recorder.layout.pack(sample))
        while self._mailbox.events:
            kind, detail = self._mailbox.events.popleft()
            with suppress(sqlite3.Error, OSError):
                self._journal.note(kind, **detail)

    def _tick(self, skipped: int) -> None:
        self._skipped += skipped
        began = time.monotonic()
        numbers, problems = self._poller.poll(self._recorder.plant_time(began))
        polled, now = time.monotonic(), wall_stamp()
        taken = (began + polled) / 2
        stamp = now - int((polled - began) * 5e5) * 1000
        row = struct.pack(f"{len(numbers) + 1}d", self._recorder.plant_time(taken), *numbers)
        estimate = self._recorder.absorb(
            row, lambda: time.monotonic() > polled + self._interval / 2
        )
        report = self._report
        if tick := self._recorder.commit(estimate, stamp, time.monotonic() - began, self._skipped):
            fields = (tick.seq, tick.stamp, tick.duration, tick.skipped, estimate.data)
            report, self._skipped = replace(report, tick=fields, taken=taken), 0
        else:
            problems["journal"] = self._recorder.problem
        self._report = replace(
            report,
            skipped=report.skipped + skipped,
            clock_jumps=report.clock_jumps + self._clock_jumped(now / 1e9 - polled),
            problems=problems | self._actuation.problems,
            set_aside=tuple(self._journal.set_aside),
        )
        self._send(self._report)
        alarms = {alarm.message: "alarm" for alarm in estimate.alarms}
        for subject, problem in (problems | alarms).items():
            if polled - self._logged.get(subject, -math.inf) > _LOG_EVERY:
                self._logged[subject] = polled
                log.warning("%s: %s: %s", self._name, subject, problem)

    def _clock_jumped(self, offset: float) -> bool:
        jump, self._clock_offset = offset - self._clock_offset, offset
        if abs(jump) < CLOCK_JUMP:
            return False
        log.warning("%s: the wall clock jumped by %+.1f s; only stamps follow it", self._name, jump)
        with suppress(sqlite3.Error, OSError):
            self._journal.note("clock_jump", seconds=jump)
        return True

    def _obey(self, command: Command) -> None:
        try:
            if time.monotonic() > command.expires:
                raise Refused(503, "the loop was too busy, and did nothing")
            if command.action == "measure":
                self._lab.take(command)
            elif command.action == "write":
                self._send(self._actuation.write(command, self._journal))
            else:
                self._recorder.abandon_journal(command.argument)
                self._send(Outcome(command.id, 200, {}))
        except Refused as refusal:
            self._send(Outcome(command.id, refusal.status, {"detail": str(refusal)}))


def _longest_round(plant: Plant, interval: float) -> float:
    """A rig that takes longer over a command and a tick has hung: no time-out explains it."""
    on_the_wire = sum(
        getattr(device, "startup", 0)
        + _WAITS_PER_CHANNEL * (device.timeout + getattr(device, "pause", 0)) * len(device.channels)
        for device in plant.devices.values()
    )
    return HUNG_AFTER + interval + on_the_wire
