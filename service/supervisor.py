"""The web process's hold on the loop process: start it, hear it, restart it, stop it."""

import itertools
import logging
import math
import pickle
import subprocess
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from functools import partial
from http import HTTPStatus
from queue import SimpleQueue
from typing import Any

from plant_configs.schema.tables import Plant
from service.journal.errors import JournalError
from service.live_rig import LiveRig
from service.loop.child_process import python_module
from service.loop.messages import Action, Command, Outcome, Refused, Report, Start, Stop, ToLoop
from service.loop.safe_values.actuators import only_safe_values
from service.loop.safe_values.owed_records import OwedRecords
from service.loop.safe_values.start_and_stop import GRACE, SafeValues, log_not_switched_off
from service.loop.watchdog import HUNG_AFTER, Watchdog
from service.settings import Settings

MAX_PENDING = 100  # commands; more would only expire while they wait
COMMAND_LIFE = 5.0  # seconds; a controller has moved on from a write that has waited longer
_HUNG_WHILE_STOPPING = 3.0  # seconds without a heartbeat, after which we switch off ourselves
_SHORT_GRACE = 1.0  # seconds for safe values that a loop has tried, or the next one will
_WATCH_EVERY = 0.1  # seconds between looks at the watchdog
_SIGNAL_DELAY = 0.2  # seconds; a signal to the whole service may reach the loop before it does us
_STEADY_AFTER = 5.0  # seconds; a loop that ends sooner is restarted after ever longer pauses
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 10.0  # seconds

log = logging.getLogger(__name__)


class Supervisor:
    """Whenever a loop has ended, it writes the safe values that are left, before all else."""

    def __init__(self, plants: list[Plant], settings: Settings) -> None:
        self._plants = plants
        self._settings = replace(settings, token=None, influx_token=None)
        self.rigs = {
            plant.name: LiveRig(plant, settings, partial(self._report_damage, plant.name))
            for plant in plants
        }
        self.restarts = 0
        self.owed: list[str] = []
        """A sentence for each safe value that is due and not known to be in place."""
        self.stopping = threading.Event()
        self._process: subprocess.Popen[bytes] | None = None
        self._watchdog, self._killed = Watchdog(HUNG_AFTER), False
        self._lock = threading.Lock()  # over starting and stopping the process
        self._outbox: SimpleQueue[ToLoop | None] = SimpleQueue()  # a full pipe must block nobody
        self._ids = itertools.count(1)
        self._pending: dict[int, Future[Outcome]] = {}
        self._damage_reported: dict[str, float] = {}
        self._thread = threading.Thread(target=self._supervise, daemon=True)

    @property
    def pid(self) -> int | None:
        process = self._process
        return process.pid if process and process.returncode is None else None

    def start(self) -> None:
        for rig in self.rigs.values():
            rig.tell_loop = self._tell
        self._thread.start()

    def stop(self) -> None:
        """Afterwards `owed` says what could not be switched off."""
        began = time.monotonic()
        with self._lock:
            self.stopping.set()
            self._outbox.put(Stop())
        while self._thread.is_alive() and not self._killed:
            self._thread.join(_WATCH_EVERY)
        self._thread.join(_HUNG_WHILE_STOPPING)  # a process stuck on a disk outlasts its kill
        grace_left = GRACE - (time.monotonic() - began)
        self._switch_off(max(grace_left, _SHORT_GRACE))
        log_not_switched_off(self.owed)
        for rig in self.rigs.values():
            rig.wake()
            rig.tell_loop = None
            with suppress(JournalError):
                rig.save_counters({})  # those that the loop had not stored yet

    def ask(self, rig: str, action: Action, argument: Any) -> Future[Outcome]:
        """The outcome always comes: a loop that does not answer is killed in the end."""
        switches_off = action == "write" and only_safe_values(self.rigs[rig].plant, argument)
        future: Future[Outcome] = Future()
        future.set_running_or_notify_cancel()
        with self._lock:
            if len(self._pending) >= MAX_PENDING and not switches_off:
                cause = f"{MAX_PENDING} commands are waiting"
                future.set_result(Refused(HTTPStatus.TOO_MANY_REQUESTS, cause).outcome())
            elif self._process is None or self.stopping.is_set():
                cause = "the loop is not running"
                future.set_result(Refused(HTTPStatus.SERVICE_UNAVAILABLE, cause).outcome())
            else:
                expires = time.monotonic() + COMMAND_LIFE
                command = Command(next(self._ids), rig, action, argument, expires)
                self._pending[command.id] = future
                self._outbox.put(command)
        return future

    def _tell(self, message: ToLoop) -> None:
        with self._lock:
            if self._process:
                self._outbox.put(message)

    def _report_damage(self, rig: str, cause: str) -> None:
        # Readers that were already at work will find the same damage.
        since_last_report = time.monotonic() - self._damage_reported.get(rig, -math.inf)
        if since_last_report > 2 * COMMAND_LIFE:
            self._damage_reported[rig] = time.monotonic()
            if self.rigs[rig].producing:  # a loop that is starting checks for itself
                self.ask(rig, "abandon_journal", cause)

    def _supervise(self) -> None:
        pause = 0.0
        while not self.stopping.wait(pause):
            began = time.monotonic()
            try:
                ending = f"ended (status {self._run_loop()})"
            except OSError as error:
                ending = f"could not be started ({error})"
            if self.stopping.is_set():
                return
            self._switch_off(_SHORT_GRACE)
            if not self.stopping.wait(_SIGNAL_DELAY):
                self.restarts += 1
                log.error("the loop process %s; restarting it", ending)
            ran_steadily = time.monotonic() - began > _STEADY_AFTER
            pause = 0.0 if ran_steadily else min(2 * pause + _FIRST_PAUSE, _LONGEST_PAUSE)

    def _run_loop(self) -> int | None:
        """One loop process, from its start to its exit status."""
        with self._lock:
            if self.stopping.is_set():
                return None
            process = self._process = python_module("service.loop.process", detached=True)
            outbox = self._outbox = SimpleQueue()
            served = {name: rig.seq for name, rig in self.rigs.items()}
            counters = {name: rig.counters for name, rig in self.rigs.items()}
            outbox.put(Start(self._plants, self._settings, served, counters))
            self._watchdog, self._killed = Watchdog(HUNG_AFTER), False
        threading.Thread(target=_deliver, args=[outbox, process], daemon=True).start()
        threading.Thread(target=self._kill_if_hung, args=[process], daemon=True).start()
        try:
            self._listen(process)
        finally:
            self._fail_pending()
            outbox.put(None)
        return process.wait()

    def _kill_if_hung(self, process: subprocess.Popen[bytes]) -> None:
        watchdog = self._watchdog
        while process.returncode is None:
            if self.stopping.is_set():
                watchdog.allowance = _HUNG_WHILE_STOPPING
            if watchdog.expired():
                process.kill()
                self._killed = True
                log.error("the loop process does not respond, and is killed")
                return
            time.sleep(_WATCH_EVERY)

    def _listen(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout
        with process.stdout, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                for message in pickle.load(process.stdout):
                    if isinstance(message, Report):
                        self.rigs[message.rig].update(message)
                    elif isinstance(message, Outcome):
                        self._pending.pop(message.id).set_result(message)
                    else:
                        self.owed = message.overdue
                        self._watchdog.feed()

    def _fail_pending(self) -> None:
        with self._lock:
            self._process = None
            pending, self._pending = self._pending, {}
        for rig in self.rigs.values():
            rig.producing = False
        for future in pending.values():
            cause = "the loop ended before it answered; the command may have been carried out"
            future.set_result(Refused(HTTPStatus.SERVICE_UNAVAILABLE, cause).outcome())

    def _switch_off(self, grace: float) -> None:
        safe_values = SafeValues(self._plants, OwedRecords(self._settings.data_dir))
        self.owed = safe_values.switch_off(grace)


def _deliver(outbox: SimpleQueue[ToLoop | None], process: subprocess.Popen[bytes]) -> None:
    assert process.stdin
    with suppress(OSError), process.stdin:
        while (message := outbox.get()) is not None:
            pickle.dump(message, process.stdin)
            process.stdin.flush()
