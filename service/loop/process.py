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
from service.loop.mailbox import Mailbox
from service.loop.messages import LOG_FORMAT, Command, Counters, FromLoop, Heartbeat, Report, Start
from service.loop.safe_values.actuators import only_safe_values
from service.loop.safe_values.guards import GRACE, Guards, sound_the_alarm
from service.loop.safe_values.ledger import Ledger
from service.loop.spool import drain_output, spool_output
from service.loop.ticks import RigLoop
from service.loop.watchdog import Watchdog
from service.loop.writes import Actuation

_HEARTBEAT = 0.25  # seconds
_STARTING = 600.0  # seconds for building a filter and bridging the time since its last tick
_FROZEN = 60.0  # seconds after which a process that runs no Python any more frees its ports
_GRACE_BEFORE_RESTART = 1.0  # the next loop goes on trying
_CLOSING = 5.0  # seconds for the rigs to finish their polls and close their journals
_STOP_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT")

log = logging.getLogger(__name__)


class Outbox:
    """Sends from a thread of its own, so that a busy web process holds up no tick."""

    def __init__(self, pipe: BinaryIO) -> None:
        self._pipe = pipe
        self._waiting: dict[Hashable, FromLoop] = {}
        self._news = threading.Condition()
        threading.Thread(target=self._deliver, daemon=True).start()

    def send(self, message: FromLoop) -> None:
        """A report or a heartbeat replaces an older one that is still unsent."""
        if isinstance(message, Heartbeat):
            key: Hashable = None
        else:
            key = message.rig if isinstance(message, Report) else message.id
        with self._news:
            self._waiting[key] = message
            self._news.notify()

    def _deliver(self) -> None:
        with suppress(OSError):
            while True:
                with self._news:
                    self._news.wait_for(lambda: self._waiting)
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
        ledger = Ledger(start.settings.data_dir)
        self._guards = Guards(start.plants, ledger, self._wiring, self._mailboxes)
        self._actuations = {
            name: Actuation(self._guards.by_rig[name], mailbox)
            for name, mailbox in self._mailboxes.items()
        }
        self._watchdogs = {name: Watchdog(_STARTING) for name in self._plants}
        self._rig_threads: dict[str, threading.Thread] = {}
        self._stopped = self._broken = self._orphaned = False
        self._beaten_at = 0.0
        self._nowhere = os.open(os.devnull, os.O_WRONLY)

    def run(self, commands: BinaryIO) -> None:
        for name in _STOP_SIGNALS:
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, self._stop)
        try:
            self._in_thread(self._hand_out, commands)
            self._in_thread(self._start_rigs)
            while not self._stopped and not self._broken:
                self._beat()
                self._guards.release_spare_ports()
                self._look_for_hung_rigs()
                time.sleep(0.05)
        finally:
            debts = self._guards.switch_off(
                GRACE if self._stopped else _GRACE_BEFORE_RESTART, meanwhile=self._beat
            )
            if self._orphaned:  # or else the web process tries once more, and reports
                sound_the_alarm(debts)
            self._close_rigs()

    def _stop(self, *_: object) -> None:
        self._stopped = True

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
                self._actuations[name],
                self._watchdogs[name],
            )
            for name, plant in self._plants.items()
        }
        for name, rig in rigs.items():
            self._rig_threads[name] = self._in_thread(rig.run)

    def _hand_out(self, commands: BinaryIO) -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                message = pickle.load(commands)
                if isinstance(message, Command):
                    self._route(message)
                elif isinstance(message, Counters):
                    self._mailboxes[message.rig].counters = message.values
                else:
                    self._stopped = True
        self._stopped = self._orphaned = True

    def _route(self, command: Command) -> None:
        """A write of safe values does not queue behind anything that the rig is doing."""
        plant, actuation = self._plants[command.rig], self._actuations[command.rig]
        if command.action == "write" and only_safe_values(plant, command.argument):
            actuation.overtake(command)
            self._in_thread(lambda: self._send(actuation.write(command, journal=None)))
        else:
            self._mailboxes[command.rig].commands.put(command)

    def _beat(self) -> None:
        if time.monotonic() - self._beaten_at > _HEARTBEAT:
            self._beaten_at = time.monotonic()
            self._send(Heartbeat(self._guards.overdue()))
            faulthandler.dump_traceback_later(_FROZEN, exit=True, file=self._nowhere)

    def _look_for_hung_rigs(self) -> None:
        for name, watchdog in self._watchdogs.items():
            if watchdog.expired():
                log.error("%s: its loop has hung for %.0f s", name, watchdog.allowance)
                self._rig_threads.pop(name, None)
                self._broken = True

    def _close_rigs(self) -> None:
        for mailbox in self._mailboxes.values():
            mailbox.stop()
        threads = list(self._rig_threads.values())
        deadline = time.monotonic() + _CLOSING
        while any(thread.is_alive() for thread in threads) and time.monotonic() < deadline:
            self._beat()
            time.sleep(0.01)
        self._in_thread(self._wiring.close).join(_HEARTBEAT)


def main() -> None:
    # On Windows Ctrl-C reaches both processes; the web process then says when to stop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    outbox = Outbox(claim_stdout())
    spool_output()
    logging.basicConfig(level=logging.INFO, format=LOG_FORMAT)
    sys.setswitchinterval(0.001)  # a rig that is catching up must not hold up the others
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
