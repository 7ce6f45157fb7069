"""Standard output and error that never block: a full pipe or Ctrl-S must not stop a service."""

import atexit
import io
import sys
import threading
from collections import deque
from contextlib import suppress
from typing import TextIO

_CAPACITY = 1_000_000  # characters; beyond it the oldest are dropped
_WAIT_AT_EXIT = 1.0  # seconds that the process waits at its end for the text to be taken


class Spool(io.TextIOBase):
    """Takes text at once, and passes it on from a thread of its own."""

    def __init__(self, stream: TextIO) -> None:
        # A file object of its own, or Python would wait for the stream's lock as it exits.
        self._file = open(  # noqa: SIM115
            stream.fileno(), "w", encoding=stream.encoding, errors="backslashreplace", closefd=False
        )
        self._is_terminal = stream.isatty()
        self._waiting: deque[str] = deque()
        self._size = self._dropped = 0
        self._busy = False
        self._changed = threading.Condition()
        threading.Thread(target=self._deliver, daemon=True).start()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._file.encoding

    def fileno(self) -> int:
        return self._file.fileno()

    def isatty(self) -> bool:
        return self._is_terminal

    def write(self, text: str) -> int:
        with self._changed:
            self._waiting.append(text)
            self._size += len(text)
            while self._size > _CAPACITY:
                oldest = len(self._waiting.popleft())
                self._size -= oldest
                self._dropped += oldest
            self._changed.notify_all()
        return len(text)

    def drain(self, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting and not self._busy, seconds)

    def _deliver(self) -> None:
        while True:
            with self._changed:
                self._busy = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting)
                text = "".join(self._waiting)
                if self._dropped:
                    gap = f"[{self._dropped} characters were dropped, as output was blocked]"
                    text = f"\n{gap}\n{text}"
                self._waiting.clear()
                self._size = self._dropped = 0
                self._busy = True
            with suppress(OSError):  # a closed terminal or a full disk
                self._file.write(text)
                self._file.flush()


def spool_output() -> None:
    """For the rest of this process."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None and not isinstance(stream, Spool):
            with suppress(OSError):  # a stream with no file behind it cannot block
                setattr(sys, name, Spool(stream))
    atexit.register(drain_output)


def drain_output() -> None:
    for stream in (sys.stderr, sys.stdout):
        if isinstance(stream, Spool):
            stream.drain(_WAIT_AT_EXIT)
