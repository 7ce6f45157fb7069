"""The loop process: a thread for each rig, with commands on stdin and reports on stdout.

It ends, writing safe values first, on SIGTERM or when stdin closes. So it cannot outlive the
web process, even if that is killed.
"""

import logging
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Hashable
from contextlib import closing, suppress
from typing import BinaryIO

from filelock import FileLock

from drivers.wiring import Wiring
from service.messages import LOG_FORMAT, Outcome, Report, Start
from service.processes import claim_stdout
from service.rig_loop import RigLoop

HEARTBEAT = 1.0
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Outbox:
    """Sends from a thread of its own, so that a busy web process holds up no tick."""

    def __init__(self, pipe: BinaryIO) -> None:
        self._pipe = pipe
        self._waiting: dict[Hashable, Report | Outcome] = {}
        self._news = threading.Condition()
        threading.Thread(target=self._deliver, daemon=True).start()

    def send(self, message: Report | Outcome) -> None:
        with self._news:
            self._waiting[message.rig if isinstance(message, Report) else message.id] = message
            self._news.notify()

    def _deliver(self) -> None:
        with suppress(OSError):
            while True:
                with self._news:
                    self._news.wait_for(lambda: self._waiting, HEARTBEAT)
                    messages, self._waiting = list(self._waiting.values()), {}
                pickle.dump(messages, self._pipe)
                self._pipe.flush()


def _run_rig(rig: RigLoop, stop: Callable[[], None]) -> None:
    try:
        rig.run()
    except Exception:
        logging.exception("a rig's loop broke down; the loop process starts again")
        stop()


def _hand_out(commands: BinaryIO, rigs: dict[str, RigLoop]) -> None:
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            command = pickle.load(commands)
            rigs[command.rig].inbox.put(command)


def _run_until_stopped(commands: BinaryIO, rigs: dict[str, RigLoop]) -> None:
    stopped = False

    def stop(*_: object) -> None:
        """Raises nothing: a signal may come while the rigs are being told to stop."""
        nonlocal stopped
        stopped = True

    for number in _STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, stop)
    listener = threading.Thread(target=_hand_out, args=[commands, rigs], daemon=True)
    threads = [threading.Thread(target=_run_rig, args=[rig, stop]) for rig in rigs.values()]
    try:
        for thread in [*threads, listener]:
            thread.start()
        while listener.is_alive() and not stopped:
            listener.join(0.05)  # a signal that wakes another thread is handled only after this
    finally:
        for rig in rigs.values():
            rig.inbox.put(None)
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()


def main() -> None:
    # Ctrl-C reaches the web process too, which then closes stdin.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    outbox = Outbox(claim_stdout())
    logging.basicConfig(level=logging.INFO, format=LOG_FORMAT)
    sys.setswitchinterval(0.001)  # a rig that is catching up must not hold up the others
    # Python aborts at exit if a thread is still reading sys.stdin itself.
    commands = os.fdopen(os.dup(0), "rb")
    start: Start = pickle.load(commands)
    # The loop of a service that was just killed may still be writing its safe values.
    with (
        FileLock(start.settings.data_dir / "loop.lock"),
        closing(Wiring(start.settings.speed)) as wiring,
    ):
        rigs = {plant.name: RigLoop(plant, start, wiring, outbox.send) for plant in start.plants}
        _run_until_stopped(commands, rigs)


if __name__ == "__main__":
    with suppress(EOFError, pickle.UnpicklingError):
        main()
