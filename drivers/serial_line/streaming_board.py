"""Arduino-style boards that print their readings unasked."""

import math
import threading
from collections.abc import Callable
from weakref import WeakMethod

from drivers.interface import DeviceError, Reading
from drivers.scaling import to_number
from drivers.serial_line.line_text import (
    MAX_LINE,
    LineSplitter,
    find_reading,
    layout,
    write_command,
)
from drivers.serial_line.settings import SerialLine
from drivers.transport.arbitration import Turns
from drivers.transport.connection import Transport
from plant_configs.schema.errors import quoted

_LOOK_EVERY = 0.005  # seconds
_REOPEN_EVERY = 0.2  # seconds between attempts at a port that has failed
_SILENT_TIMEOUTS = 3  # after which a connection is taken for dead
_LONGEST_SILENCE = 120.0  # seconds up to which that is doubled, for a board that prints seldom


class SilenceLimit:
    """For how long a connection may be silent. It grows for a board that prints seldom."""

    def __init__(self, timeout: float) -> None:
        self.seconds = self._shortest = _SILENT_TIMEOUTS * timeout
        self._needed_at = -math.inf

    def note(self, silent_for: float, now: float) -> None:
        if silent_for > self._shortest:
            self._needed_at = now
        elif now - self._needed_at > self.seconds:
            self.seconds = self._shortest

    def lengthen(self) -> None:
        self.seconds = max(min(2 * self.seconds, _LONGEST_SILENCE), self._shortest)


class StreamingBoard:
    """Read by a thread of its own, because a port's buffer keeps the oldest bytes."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._turns = Turns()
        self._closed = threading.Event()
        self._starting = threading.Lock()
        self._thread: threading.Thread | None = None
        self._splitter = LineSplitter()
        self._listeners: list[WeakMethod[Callable[[str], None]]] = []
        self.name = transport.name
        self.problem = ""
        self.opened_at = -math.inf

    def subscribe(self, listener: Callable[[str], None]) -> None:
        """The method is called with each line for as long as its object lives."""
        with self._starting:
            alive = [each for each in self._listeners if each()]
            self._listeners = [*alive, WeakMethod(listener)]

    def start(self, device: SerialLine) -> None:
        with self._starting:
            if self._thread is None:
                self._thread = threading.Thread(target=self._listen, args=[device], daemon=True)
                self._thread.start()

    def write(self, device: SerialLine, command: str) -> None:
        def send() -> None:
            self._hear(self._transport.drain())  # finds out if the other end has hung up
            self._transport.open()
            while (starting := self._transport.ready_at(device) - self._transport.now()) > 0:
                self._hear(self._transport.receive(starting))
            self._transport.send((command + device.newline).encode())

        self.start(device)
        with self._turns.take(urgent=True):
            self._transport.retrying(send)

    def close(self) -> None:
        self._closed.set()
        with self._starting:
            if self._thread:
                self._thread.join()
        with self._turns.take(urgent=True):
            self._transport.close()

    def _listen(self, device: SerialLine) -> None:
        transport, limit = self._transport, SilenceLimit(device.timeout)
        while not self._closed.wait(_LOOK_EVERY):
            try:
                with self._turns.take():
                    self._hear(transport.drain())
                    now = transport.now()
                    silent_for = now - max(transport.heard_at, transport.ready_at(device))
                    limit.note(silent_for, now)
                    if silent_for > limit.seconds and transport.hang_up_if_silent(now):
                        limit.lengthen()
            except DeviceError as error:
                self.problem = str(error)
                self._closed.wait(_REOPEN_EVERY)

    def _hear(self, data: bytes) -> None:
        if self.opened_at != self._transport.opened_at:  # half a line must not join a later one
            self.opened_at, self._splitter = self._transport.opened_at, LineSplitter()
        for line in self._splitter.feed(data):
            for reference in self._listeners:
                if listener := reference():
                    listener(line)
        overlong = self._splitter.overlong
        self.problem = overlong and (
            f"{self.name}: no line end in {MAX_LINE} bytes from {quoted(overlong)}; check baud"
        )


class StreamingDriver:
    """Gives each channel's newest reading, and gives it only once."""

    def __init__(self, device: SerialLine, board: StreamingBoard) -> None:
        self._device, self._board = device, board
        self._news = threading.Condition()
        self._fresh: dict[str, Reading] = {}
        self._skipped = ""
        self._layout: tuple[float, list[str]] = (0.0, [])  # of the last line, and since when
        self._first_read_timeout = device.startup + device.timeout
        board.subscribe(self._hear)

    def read(self) -> dict[str, Reading]:
        self._board.start(self._device)
        channels = self._device.channels
        with self._news:
            self._news.wait_for(lambda: len(self._fresh) == len(channels), self._first_read_timeout)
            self._first_read_timeout = 0.0  # later reads take what is there
            fresh, self._fresh = self._fresh, {}
            instead = f", only {quoted(self._skipped)}" if self._skipped else ""
        problem = self._board.problem or f"{self._board.name}: no new reading{instead}"
        return dict.fromkeys(channels, Reading("unread", problem=problem)) | fresh

    def write(self, name: str, value: float) -> float:
        channel = self._device.channels[name]
        self._board.write(self._device, write_command(channel, to_number(channel, value)))
        with self._news:
            self._fresh.pop(name, None)  # what is read back must have come after the write
        return value

    def _hear(self, line: str) -> None:
        channels = self._device.channels
        readings = {name: find_reading(channel, line) for name, channel in channels.items()}
        found = {name: reading for name, reading in readings.items() if reading}
        by_place = {name for name in found if not (channels[name].key or channels[name].pattern)}
        if by_place:
            # A line that lost its start or a separator has its numbers in the wrong places.
            before, self._layout = self._layout, (self._board.opened_at, layout(line))
            if before != self._layout:
                found = {name: found[name] for name in found.keys() - by_place}
        with self._news:
            self._fresh |= found
            self._skipped = "" if found else line
            self._news.notify_all()
