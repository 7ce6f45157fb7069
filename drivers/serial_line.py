"""Arduino-style boards: those that answer commands, and those that talk unasked."""

import threading
import time
from collections.abc import Callable, Iterator

from drivers.line_text import MAX_LINE, LineSplitter, fields, find_reading, write_command
from drivers.readings import DeviceError, Reading, to_number
from drivers.transport import Transport
from plant_configs.devices import LineChannel, SerialLine
from plant_configs.errors import quoted


class AnsweringBoard:
    """One question at a time. As on Modbus RTU, a late answer must not meet a later question."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._lock = threading.Lock()
        self._owes_answer = False

    def ask(self, device: SerialLine, command: str, takes: Callable[[str], bool]) -> str:
        """The first line in reply that `takes` accepts. Raises DeviceError."""
        with self._lock:
            if self._owes_answer:
                self._question(device, command, takes)
                for _ in self._lines(min(device.timeout, 0.5)):
                    pass
                self._owes_answer = False
            return self._question(device, command, takes)

    def tell(self, device: SerialLine, command: str) -> None:
        with self._lock:
            self._question(device, command, lambda line: True)

    def close(self) -> None:
        with self._lock:
            self._transport.close()

    def _question(self, device: SerialLine, command: str, takes: Callable[[str], bool]) -> str:
        time.sleep(device.startup if self._transport.open() else device.pause)
        self._transport.drain()
        self._transport.send((command + device.newline).encode())
        instead = ""
        for line in self._lines(device.timeout):
            if takes(line):
                return line
            instead = f", only {quoted(line)}"
        self._owes_answer = True
        raise DeviceError(
            f"{self._transport.name}: no answer to {command!r} in {device.timeout:g} s{instead}; "
            "check baud, newline and startup"
        )

    def _lines(self, wait: float) -> Iterator[str]:
        splitter, deadline = LineSplitter(), time.monotonic() + wait
        while (left := deadline - time.monotonic()) > 0:
            yield from splitter.feed(self._transport.receive(left))
        if splitter.overlong:
            yield f"{splitter.overlong} (and no line end)"


class AskingDriver:
    def __init__(self, device: SerialLine, board: AnsweringBoard) -> None:
        self._device, self._board = device, board

    def read(self) -> dict[str, Reading]:
        readings: dict[str, Reading] = {}
        answers: dict[str, str] = {}  # one answer may hold several channels
        try:
            for name, channel in self._device.channels.items():
                command = channel.ask or ""
                if command not in answers:
                    answers[command] = self._ask(command, channel)
                lacking = Reading("unread", problem=f"not found in {quoted(answers[command])}")
                readings[name] = find_reading(channel, answers[command]) or lacking
        except DeviceError as error:
            silent = Reading("unread", problem=str(error))
            return dict.fromkeys(self._device.channels, silent) | readings
        return readings

    def write(self, name: str, value: float) -> float:
        channel = self._device.channels[name]
        self._board.tell(self._device, write_command(channel, to_number(channel, value)))
        return value

    def _ask(self, command: str, channel: LineChannel) -> str:
        return self._board.ask(
            self._device, command, lambda line: bool(find_reading(channel, line))
        )


class StreamingBoard:
    """Read by a thread of its own, because a port's buffer keeps the oldest bytes."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self.listeners: list[Callable[[str], None]] = []
        self.name = transport.name
        self.problem = ""

    def start(self) -> None:
        with self._lock:
            if self._thread.ident is None:
                self._thread.start()

    def tell(self, device: SerialLine, command: str) -> None:
        with self._lock:
            self._transport.send((command + device.newline).encode())

    def close(self) -> None:
        self._closed.set()
        if self._thread.ident is not None:
            self._thread.join()
        self._transport.close()

    def _listen(self) -> None:
        splitter = LineSplitter()
        while not self._closed.wait(0.005):
            try:
                with self._lock:
                    data = self._transport.drain()
            except DeviceError as error:
                splitter, self.problem = LineSplitter(), str(error)
                self._closed.wait(0.2)
                continue
            for line in splitter.feed(data):
                for listener in self.listeners:
                    listener(line)
            self.problem = splitter.overlong and (
                f"{self.name}: no line end in {MAX_LINE} bytes from {quoted(splitter.overlong)}; "
                "check baud"
            )


class StreamingDriver:
    """Gives each channel's newest reading, and gives it only once."""

    def __init__(self, device: SerialLine, board: StreamingBoard) -> None:
        self._device, self._board = device, board
        self._news = threading.Condition()
        self._fresh: dict[str, Reading] = {}
        self._skipped = ""
        self._width = 0
        self._patience = device.startup + device.timeout  # for the first read alone
        board.listeners.append(self._hear)

    def read(self) -> dict[str, Reading]:
        self._board.start()
        channels = self._device.channels
        with self._news:
            self._news.wait_for(lambda: len(self._fresh) == len(channels), self._patience)
            fresh, self._fresh, self._patience = self._fresh, {}, 0.0
            instead = f", only {quoted(self._skipped)}" if self._skipped else ""
        problem = self._board.problem or f"{self._board.name}: no new reading{instead}"
        return dict.fromkeys(channels, Reading("unread", problem=problem)) | fresh

    def write(self, name: str, value: float) -> float:
        channel = self._device.channels[name]
        self._board.tell(self._device, write_command(channel, to_number(channel, value)))
        return value

    def _hear(self, line: str) -> None:
        channels = self._device.channels
        found = {name: r for name, c in channels.items() if (r := find_reading(c, line))}
        by_place = {name for name in found if not (channels[name].key or channels[name].pattern)}
        if by_place:
            # A line that lost its start or a separator has its numbers in the wrong places.
            before, self._width = self._width, len(fields(line))
            if before != self._width:
                found = {name: found[name] for name in found.keys() - by_place}
        with self._news:
            self._fresh |= found
            self._skipped = "" if found else line
            self._news.notify()
