"""The web process's hold on the loop process: start it, hear it, restart it, stop it."""

import itertools
import logging
import pickle
import subprocess
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from plant_configs.schema import Plant
from service.live import LiveRig
from service.messages import Action, Command, Outcome, Report, Start
from service.processes import python_module
from service.settings import Settings

MAX_PENDING = 100
COMMAND_LIFE = 5.0
HUNG_AFTER = 15.0  # seconds without even a heartbeat
_STOP_GRACE = 20.0

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, plants: list[Plant], settings: Settings) -> None:
        self._settings = replace(settings, token=None, influx_token=None)
        self.rigs = {
            plant.name: LiveRig(plant, settings, partial(self._report_damage, plant.name))
            for plant in plants
        }
        self.restarts = 0
        self.stopping = threading.Event()
        self._process: subprocess.Popen[bytes] | None = None
        self._heard = 0.0
        self._lock = threading.Lock()  # over starting and stopping the process
        self._sender = ThreadPoolExecutor(1)  # a full pipe must not block the web server
        self._ids = itertools.count(1)
        self._pending: dict[int, Future[Outcome]] = {}
        self._damage_reported: dict[str, float] = {}
        self._thread = threading.Thread(target=self._supervise, daemon=True)

    @property
    def pid(self) -> int | None:
        process = self._process
        return process.pid if process and process.returncode is None else None

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        with self._lock:
            self.stopping.set()
            if (process := self._process) and process.stdin:
                self._sender.submit(process.stdin.close)
        self._thread.join(_STOP_GRACE)
        if process and self._thread.is_alive():
            log.error("the loop would not stop, and is killed; safe values may not be written")
            process.kill()
        self._thread.join()
        self._sender.shutdown()
        for rig in self.rigs.values():
            rig.wake()

    def kill_if_hung(self) -> None:
        if self._process and self.pid and time.monotonic() - self._heard > HUNG_AFTER:
            log.error("the loop process has hung")
            self._process.kill()

    def ask(self, rig: str, action: Action, argument: Any) -> Future[Outcome]:
        """The outcome always comes: a loop that does not answer is killed in the end."""
        command = Command(next(self._ids), rig, action, argument, time.monotonic() + COMMAND_LIFE)
        future: Future[Outcome] = Future()
        future.set_running_or_notify_cancel()
        with self._lock:
            if len(self._pending) >= MAX_PENDING:
                future.set_result(
                    Outcome(0, 429, {"detail": f"{MAX_PENDING} commands are waiting"})
                )
            elif self._process is None or self.stopping.is_set():
                future.set_result(Outcome(0, 503, {"detail": "the loop is not running"}))
            else:
                self._pending[command.id] = future
                self._sender.submit(_tell, self._process, command)
        return future

    def _report_damage(self, rig: str, cause: str) -> None:
        # Readers that were already at work will find the same damage.
        if time.monotonic() - self._damage_reported.get(rig, -1e9) > 2 * COMMAND_LIFE:
            self._damage_reported[rig] = time.monotonic()
            if self.rigs[rig].producing:  # a loop that is starting checks for itself
                self.ask(rig, "abandon_journal", cause)

    def _supervise(self) -> None:
        pause = 0.0
        while not self.stopping.wait(pause):
            began = time.monotonic()
            with self._lock:
                if self.stopping.is_set():
                    return
                self._heard, self._process = began, (process := self._spawn())
            with suppress(OSError), process:
                self._listen(process)
                self._mourn()
            if not self.stopping.wait(0.2):  # a signal to the whole group reaches us about now
                self.restarts += 1
                log.error("the loop process ended (status %s); restarting it", process.returncode)
            pause = 0.0 if time.monotonic() - began > 5 else min(2 * pause + 0.2, 10.0)

    def _spawn(self) -> subprocess.Popen[bytes]:
        process = python_module("service.loop")
        plants = [rig.plant for rig in self.rigs.values()]
        served = {name: rig.seq for name, rig in self.rigs.items()}
        self._sender.submit(_tell, process, Start(plants, self._settings, served))
        return process

    def _listen(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                for message in pickle.load(process.stdout):
                    if isinstance(message, Report):
                        self.rigs[message.rig].update(message)
                    else:
                        self._pending.pop(message.id).set_result(message)
                self._heard = time.monotonic()

    def _mourn(self) -> None:
        with self._lock:
            self._process, pending, self._pending = None, self._pending, {}
        for rig in self.rigs.values():
            rig.producing = False
        for future in pending.values():
            cause = "the loop ended before it answered; the command may have been carried out"
            future.set_result(Outcome(0, 503, {"detail": cause}))


def _tell(process: subprocess.Popen[bytes], message: Start | Command) -> None:
    assert process.stdin
    with suppress(OSError, ValueError):
        pickle.dump(message, process.stdin)
        process.stdin.flush()
