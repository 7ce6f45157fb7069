"""The loop process: a thread for each rig, with commands on stdin and reports on stdout.

It ends, writing safe values first, when it is told to, on SIGTERM, when stdin closes, or when a
rig's thread fails or hangs. So it cannot outlive the web process, even if that is killed.
"""

import faulthandler
import logging
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import BinaryIO

from filelock import FileLock

from drivers.wiring import Wiring
from service.loop.child_process import claim_stdout
from service.loop.controller_writes import ControllerWrites
from service.loop.mailbox import Mailbox
from service.loop.messages import LOG_FORMAT, Command, Counters, FromLoop, Heartbeat, Report, Start
from service.loop.safe_values.actuators import only_safe_values
from service.loop.safe_values.owed_records import OwedRecords
from service.loop.safe_values.start_and_stop import GRACE, SafeValues, log_not_switched_off
from service.loop.ticks import RigLoop
from service.loop.watchdog import Watchdog
from service.nonblocking_output import drain_output, spool_output
from service.windows_endings import before_windows_ends_us

_HEARTBEAT_EVERY = 0.25  # seconds; also how soon /health shows an overdue safe value
_WATCH_EVERY = 0.05  # seconds between looks at the rigs, and at whether to stop
_SWITCH_INTERVAL = 0.001  # seconds; a rig that is catching up must not hold up the others
_STARTING = 600.0  # seconds for building a filter and bridging the time since its last tick
_FROZEN = 60.0  # seconds after which a process that runs no Python any more frees its ports
_GRACE_BEFORE_RESTART = 1.0  # seconds for safe values; the next loop goes on trying
_CLOSING = 5.0  # seconds for the rigs to finish their polls and close their journals
_STOP_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")

log = logging.getLogger(__name__)


class Outbox:
    """Sends from a thread of its own, so that a busy web process holds up no tick."""

    def __init__(self, pipe: BinaryIO) -> None:
        self._pipe = pipe
        self._waiting: dict[Hashable, FromLoop] = {}
        self._changed = threading.Condition()
        threading.Thread(target=self._deliver, daemon=True).start()

    def send(self, message: FromLoop) -> None:
        """A report or a heartbeat replaces an older one that is still unsent."""
        if isinstance(message, Heartbeat):
            key: Hashable = None
        elif isinstance(message, Report):
            key = message.rig
        else:
            key = message.id
        with self._changed:
            self._waiting[key] = message
            self._changed.notify()

    def _deliver(self) -> None:
        with suppress(OSError):
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting)
                    messages, self._waiting = list(self._waiting.values()), {}
                pickle.dump(messages, self._pipe)
                self._pipe.flush()


class Loop:
    """The main thread only watches the others, and so is always free to switch off."""

    def __init__(self, start: Start, send: Callable[[FromLoop], None]) -> None:
        self._start, self._send = start, send
        self._plants = {plant.name: plant for plant in start.plants}
        self._wiring = Wiring(start.settings.speed)
        self._mailboxes = {name: Mailbox(start.counters[name]) for name in self._plants}
        # First of all, so that what is still owed waits for no filter to be built.
        owed_records = OwedRecords(start.settings.data_dir)
        self._safe_values = SafeValues(start.plants, owed_records, self._wiring, self._mailboxes)
        self._writes = {
            name: ControllerWrites(self._safe_values.by_rig[name], mailbox)
            for name, mailbox in self._mailboxes.items()
        }
        self._watchdogs = {name: Watchdog(_STARTING) for name in self._plants}
        self._rig_threads: dict[str, threading.Thread] = {}
        self._stopped = self._broken = self._web_process_died = False
        self._switched_off = threading.Event()
        self._heartbeat_at = 0.0
        self._devnull = os.open(os.devnull, os.O_WRONLY)

    def run(self, commands: BinaryIO) -> None:
        for name in _STOP_SIGNALS:
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, self._stop)
        with before_windows_ends_us(self._stop_and_wait):
            self._watch_until_stopped(commands)

    def _watch_until_stopped(self, commands: BinaryIO) -> None:
        try:
            self._in_thread(self._receive, commands)
            self._in_thread(self._start_rigs)
            while not self._stopped and not self._broken:
                self._send_heartbeat()
                self._safe_values.release_spare_ports()
                self._look_for_hung_rigs()
                time.sleep(_WATCH_EVERY)
        finally:
            grace = GRACE if self._stopped else _GRACE_BEFORE_RESTART
            still_owed = self._safe_values.switch_off(grace, meanwhile=self._send_heartbeat)
            if self._web_process_died:  # or else the web process tries once more, and reports
                log_not_switched_off(still_owed)
            self._switched_off.set()
            self._close_rigs()

    def _stop(self, *_: object) -> None:
        self._stopped = True

    def _stop_and_wait(self) -> None:
        self._stop()
        self._switched_off.wait()

    def _in_thread(self, job: Callable[..., object], *arguments: object) -> threading.Thread:
        def run() -> None:
            try:
                job(*arguments)
            except Exception:
                log.exception("the loop broke down, and starts again")
                self._broken = True

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        return thread

    def _start_rigs(self) -> None:
        rigs = {
            name: RigLoop(
                plant,
                self._start,
                self._wiring,
                self._send,
                self._mailboxes[name],
                self._writes[name],
                self._watchdogs[name],
            )
            for name, plant in self._plants.items()
        }
        for name, rig in rigs.items():
            self._rig_threads[name] = self._in_thread(rig.run)

    def _receive(self, commands: BinaryIO) -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                message = pickle.load(commands)
                if isinstance(message, Command):
                    self._route(message)
                elif isinstance(message, Counters):
                    self._mailboxes[message.rig].counters = message.values
                else:
                    self._stopped = True
        self._stopped = self._web_process_died = True

    def _route(self, command: Command) -> None:
        """A write of safe values does not queue behind anything that the rig is doing."""
        plant, writes = self._plants[command.rig], self._writes[command.rig]
        if command.action == "write" and only_safe_values(plant, command.argument):
            writes.overtake(command)
            self._in_thread(lambda: self._send(writes.write(command, journal=None)))
        else:
            self._mailboxes[command.rig].commands.put(command)

    def _send_heartbeat(self) -> None:
        if time.monotonic() - self._heartbeat_at > _HEARTBEAT_EVERY:
            self._heartbeat_at = time.monotonic()
            self._send(Heartbeat(self._safe_values.overdue()))
            faulthandler.dump_traceback_later(_FROZEN, exit=True, file=self._devnull)

    def _look_for_hung_rigs(self) -> None:
        for name, watchdog in self._watchdogs.items():
            if watchdog.expired():
                log.error("%s: its loop has hung for %.0f s", name, watchdog.allowance)
                self._rig_threads.pop(name, None)
                self._broken = True

    def _close_rigs(self) -> None:
        for mailbox in self._mailboxes.values():
            mailbox.stop()
        deadline = time.monotonic() + _CLOSING
        for thread in list(self._rig_threads.values()):
            while thread.is_alive() and time.monotonic() < deadline:
                self._send_heartbeat()
                thread.join(_WATCH_EVERY)
        self._in_thread(self._wiring.close).join(_HEARTBEAT_EVERY)


def main() -> None:
    # On Windows Ctrl-C reaches both processes; the web process then says when to stop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    outbox = Outbox(claim_stdout())
    spool_output()
    logging.basicConfig(level=logging.INFO, format=LOG_FORMAT)
    sys.setswitchinterval(_SWITCH_INTERVAL)
    commands = os.fdopen(os.dup(0), "rb")
    try:
        start: Start = pickle.load(commands)
    except (EOFError, pickle.UnpicklingError):
        return
    # The loop of a service that was just killed may still be writing its safe values.
    lock = FileLock(start.settings.data_dir / "loop.lock")
    with suppress(OSError):  # a folder that has turned read-only must not keep a heater on
        lock.acquire()
    Loop(start, outbox.send).run(commands)


if __name__ == "__main__":
    status = 0
    try:
        main()
    except Exception:
        log.exception("the loop broke down")
        status = 1
    drain_output()
    os._exit(status)  # a normal exit would wait for threads that have hung
