"""One rig at its fixed rate: poll, step, commit, report. Between ticks it takes commands.

A rig whose readings are all pushed has no rate of its own, and ticks once for each sample.
"""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from http import HTTPStatus
from queue import Empty

from drivers.push import is_all_pushed
from drivers.wiring import Wiring
from estimators.runtime.records import Sample
from plant_configs.schema.tables import Plant
from service.journal.entries import NS_PER_MICROSECOND, wall_stamp
from service.journal.errors import JournalError
from service.journal.reader import JournalReader
from service.journal.writer import Journal
from service.loop.controller_writes import ControllerWrites
from service.loop.housekeeping import Housekeeping
from service.loop.lab_results import LabResults
from service.loop.mailbox import Mailbox
from service.loop.messages import Command, Outcome, PushedSample, Refused, Report, Start
from service.loop.polling import Poll, Poller
from service.loop.pushed_samples import PushedSamples
from service.loop.recording import Recorder
from service.loop.watchdog import HUNG_AFTER, Watchdog

CLOCK_JUMP = 1.0  # seconds between wall and monotonic clock that count as a jump
_CATCH_UP_SLICE = 0.002  # seconds of work on a lab result between looks at the mailbox
_SOLVER_SHARE = 0.5  # of the interval; an MHE that takes longer settles for the EKF's answer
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
        writes: ControllerWrites,
        watchdog: Watchdog,
    ) -> None:
        self._name, self._send = plant.name, send
        self._mailbox, self._writes, self._watchdog = mailbox, writes, watchdog
        self._interval = plant.period / start.settings.speed
        self._longest_round = _longest_round(plant, self._interval)
        self._journal = Journal(start.settings.journal_path(plant.name), plant)
        self._journal.seq = start.served[plant.name]
        self._housekeeping = Housekeeping(self._journal, start.settings, self._interval)
        self._recorder = Recorder(plant, self._journal, start.settings.speed)
        self._poller = Poller(plant, wiring, self._interval)
        self._lab = LabResults(self._recorder, self._journal, send)
        self._pushed = PushedSamples(self._recorder, send)
        self._all_pushed = is_all_pushed(plant)
        self._report = Report(plant.name)
        self._skipped = 0  # since the last stored tick
        self._clock_offset = time.time() - time.monotonic()
        self._logged_at: dict[str, float] = {}

    def run(self) -> None:
        try:
            self._resume()
            self._tick_until_stopped()
            self._read_mailbox()
        finally:
            self._journal.close()
        self._poller.close()

    def _resume(self) -> None:
        reader = JournalReader(self._journal.path, self._recorder.abandon_journal)
        try:
            self._journal.open()
            last_tick = self._recorder.resume(reader)
        except (JournalError, OSError) as error:
            log.error("%s: journal: %s", self._name, error)
            return
        if last_tick and self._all_pushed:  # only the next sample will tell how long the gap is
            self._pushed.go_on_from(last_tick)
        elif last_tick:
            self._recorder.cross_outage(until=self._recorder.plant_time(time.monotonic()))

    def _tick_until_stopped(self) -> None:
        """Deadlines are absolute, so that lateness does not add up. An overrun skips ticks."""
        deadline = math.inf if self._all_pushed else time.monotonic()
        while not self._mailbox.stopping:
            self._watchdog.feed()
            command = self._next_command(until=min(deadline, self._housekeeping.due))
            self._read_mailbox()
            if command:
                self._carry_out(command)
                self._read_mailbox()
            else:
                self._lab.work(until=min(deadline, time.monotonic() + _CATCH_UP_SLICE))
            lateness = time.monotonic() - deadline
            if lateness >= 0:
                skipped = int(lateness / self._interval)
                deadline += (skipped + 1) * self._interval
                self._tick(skipped)
            if time.monotonic() >= self._housekeeping.due:
                self._housekeeping.run(self._mailbox.counters)

    def _tick(self, skipped: int) -> None:
        self._skipped += skipped
        self._report = replace(self._report, skipped=self._report.skipped + skipped)
        began = time.monotonic()
        poll = self._poller.poll(self._recorder.plant_time(began), self._pushed.readings)
        polled, polled_stamp = time.monotonic(), wall_stamp()

        # The readings count as taken in the middle of the poll.
        taken = (began + polled) / 2
        microseconds_ago = int((polled - began) / 2 * 1e6)
        stamp = polled_stamp - microseconds_ago * NS_PER_MICROSECOND
        self._step(poll, self._recorder.plant_time(taken), stamp, taken, began)

    def _take_sample(self, command: Command) -> None:
        if not self._all_pushed:
            self._pushed.keep_for_next_tick(command)
            return
        began = time.monotonic()
        sample: PushedSample = command.argument
        plant_time = self._pushed.take_as_tick(command)
        poll = self._poller.poll(plant_time, self._pushed.readings)
        self._step(poll, plant_time, sample.stamp, sample.taken, began)

    def _step(self, poll: Poll, plant_time: float, stamp: int, taken: float, began: float) -> None:
        """`taken` is for the readings and `began` for the tick, both on the monotonic clock."""
        solver_deadline = time.monotonic() + _SOLVER_SHARE * self._interval
        sample = poll.as_sample(plant_time)
        estimate = self._recorder.step(sample, late=lambda: time.monotonic() > solver_deadline)

        report, problems = self._report, poll.problems
        tick = self._recorder.commit(estimate, stamp, time.monotonic() - began, self._skipped)
        if tick:
            report = replace(report, tick=tick.packed(), taken=taken)
            self._skipped = 0
        else:
            problems["journal"] = self._recorder.problem
        jumped = self._clock_jumped(offset=time.time() - time.monotonic())
        self._report = replace(
            report,
            clock_jumps=report.clock_jumps + (1 if jumped else 0),
            problems=problems | self._writes.problems,
            set_aside=tuple(self._journal.set_aside),
        )
        self._send(self._report)
        self._pushed.answer(tick)
        self._log(problems | {alarm.message: "alarm" for alarm in estimate.alarms})
        self._watchdog.feed()
        self._watchdog.allowance = self._longest_round

    def _next_command(self, until: float) -> Command | None:
        wait = 0 if self._lab.jobs else max(until - time.monotonic(), 0)
        try:
            return self._mailbox.commands.get(timeout=wait)
        except Empty:
            return None

    def _read_mailbox(self) -> None:
        """The filter learns of a write when it happens, not a period later."""
        while self._mailbox.input_changes:
            name, value = self._mailbox.input_changes.popleft()
            now = self._recorder.plant_time(time.monotonic())
            self._recorder.step(Sample(now, inputs={name: value}))
        while self._mailbox.events:
            kind, detail = self._mailbox.events.popleft()
            with suppress(JournalError):
                self._journal.add_event(kind, **detail)

    def _carry_out(self, command: Command) -> None:
        if command.action == "push":  # it does not expire, as it says when it was taken
            try:
                self._take_sample(command)
            except Refused as refused:
                self._send(refused.outcome(command.id))
        elif time.monotonic() > command.expires:
            refusal = Refused(
                HTTPStatus.SERVICE_UNAVAILABLE, "the loop was too busy, and did nothing"
            )
            self._send(refusal.outcome(command.id))
        elif command.action == "measure":
            self._lab.take(command)
        elif command.action == "write":
            self._send(self._writes.write(command, self._journal))
        else:
            self._recorder.abandon_journal(command.argument)
            self._send(Outcome(command.id, HTTPStatus.OK, {}))

    def _clock_jumped(self, offset: float) -> bool:
        """`offset` is how far the wall clock is ahead of the monotonic one."""
        jump = offset - self._clock_offset
        self._clock_offset = offset
        if abs(jump) < CLOCK_JUMP:
            return False
        log.warning("%s: the wall clock jumped by %+.1f s; only stamps follow it", self._name, jump)
        with suppress(JournalError):
            self._journal.add_event("clock_jump", seconds=jump)
        return True

    def _log(self, problems: dict[str, str]) -> None:
        now = time.monotonic()
        for subject, problem in problems.items():
            if now - self._logged_at.get(subject, -math.inf) > _LOG_EVERY:
                self._logged_at[subject] = now
                log.warning("%s: %s: %s", self._name, subject, problem)


def _longest_round(plant: Plant, interval: float) -> float:
    """A rig that takes longer over a command and a tick has hung: no time-out explains it."""
    on_the_wire = 0.0
    for device in plant.devices.values():
        per_channel = _WAITS_PER_CHANNEL * (device.timeout + getattr(device, "pause", 0))
        on_the_wire += getattr(device, "startup", 0) + per_channel * len(device.channels)
    return HUNG_AFTER + interval + on_the_wire
