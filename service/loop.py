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
from collections.abc import Hashable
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


def _run_rig(rig: RigLoop) -> None:
    try:
        rig.run()
    except Exception:
        logging.exception("a rig's loop broke down; the loop process starts again")
        os.kill(os.getpid(), signal.SIGTERM)


def _leave(*_: object) -> None:
    _ignore_stop_signals()
    raise SystemExit


def _ignore_stop_signals() -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def main() -> None:
    # Ctrl-C reaches the web process too, which then closes stdin.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for number in _STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, _leave)
    outbox = Outbox(claim_stdout())
    logging.basicConfig(level=logging.INFO, format=LOG_FORMAT)
    sys.setswitchinterval(0.001)  # a rig that is catching up must not hold up the others
    start: Start = pickle.load(sys.stdin.buffer)
    # The loop of a service that was just killed may still be writing its safe values.
    with FileLock(start.settings.data_dir / "loop.lock"), closing(Wiring()) as wiring:
        rigs = {plant.name: RigLoop(plant, start, wiring, outbox.send) for plant in start.plants}
        threads = [threading.Thread(target=_run_rig, args=[rig]) for rig in rigs.values()]
        try:
            for thread in threads:
                thread.start()
            while True:
                command = pickle.load(sys.stdin.buffer)
                rigs[command.rig].inbox.put(command)
        finally:
            _ignore_stop_signals()
            for rig in rigs.values():
                rig.inbox.put(None)
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join()


if __name__ == "__main__":
    with suppress(EOFError, pickle.UnpicklingError):
        main()
