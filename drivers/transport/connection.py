"""One wire as every protocol needs it: opened on demand, and again after an unplug or hang-up."""

import errno
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from drivers.interface import DeviceError
from drivers.transport.ports_and_sockets import FAILURES, Stream, open_stream
from drivers.transport.settings import SerialDevice, WiredDevice

_CURES = {
    errno.ENOENT: "check the cable and the port's name",
    errno.EACCES: "add your user to the port's group, usually dialout",
    errno.EAGAIN: "another program holds the port",
    errno.EBUSY: "another program holds the port",
    errno.ECONNREFUSED: "check that the device is on, and its host and port",
}
# Modbus RTU parts frames by 3.5 characters of 11 bits, and by 1.75 ms above 19200 baud.
CHARACTER_BITS = 11
_GAP_CHARACTERS, _SHORTEST_GAP = 3.5, 0.00175
_MAX_BACKLOG = 65_536  # bytes taken in at one go, as a device may never stop talking

Result = TypeVar("Result")


class WireError(DeviceError):
    """The port or connection has failed, or cannot be opened."""


class Transport:
    """For one thread at a time. Every failure drops the stream and raises WireError.

    A simulator at `speed` is so many times faster, and the waits before a request shrink to
    match. Time-outs do not, as the computer is no faster.
    """

    def __init__(
        self,
        device: WiredDevice,
        speed: float = 1.0,
        clock: Callable[[], float] = time.monotonic,
        connect: Callable[[WiredDevice], Stream] = open_stream,
    ) -> None:
        self._device, self._connect = device, connect
        self._stream: Stream | None = None
        self._closed = False
        self._sent_at = -math.inf
        endpoint = device.endpoint
        self.name = endpoint if isinstance(endpoint, str) else f"{endpoint[0]}:{endpoint[1]}"
        self.is_socket = isinstance(endpoint, tuple)
        self.now = clock
        self.speed = max(speed, 1.0)
        self.opened_at = self.heard_at = -math.inf
        self.resending = False
        """Whether the request in hand also went out on a connection that then broke."""

    def retrying(self, attempt: Callable[[], Result]) -> Result:
        """Try once more if the stream that was open turns out dead, as idle connections do."""
        was_open, began = self._stream is not None, self.now()
        self.resending = False
        try:
            return attempt()
        except WireError:
            if not was_open:
                raise
        self.resending = self._sent_at >= began
        return attempt()

    def open(self) -> None:
        with self._opened():
            pass

    def ready_at(self, device: WiredDevice) -> float:
        """When a board that was reset by the last opening has started."""
        startup = device.startup if isinstance(device, SerialDevice) else 0.0
        return self.opened_at + startup / self.speed

    def wait_to_send(
        self, device: WiredDevice, resting_since: float, overhear: Callable[[bytes], object]
    ) -> None:
        """Listen until `startup` and `pause` are over and the line is silent, if it ever is."""
        overhear(self.drain())
        self.open()
        earliest = max(self.ready_at(device), resting_since + device.pause / self.speed)
        latest = max(earliest, self.now()) + device.timeout
        gap = 0.0
        if isinstance(device, SerialDevice):
            gap = max(_GAP_CHARACTERS * CHARACTER_BITS / device.baud, _SHORTEST_GAP) / self.speed
        while True:
            line_free_at = max(earliest, self.heard_at + gap)
            left = min(line_free_at, latest) - self.now()
            if left <= 0:
                return
            overhear(self.receive(left))

    def send(self, data: bytes) -> float:
        """Gives the time at which it went out."""
        with self._opened() as stream:
            stream.send(data)
        self._sent_at = self.now()
        return self._sent_at

    def listen(self, deadline: float) -> Iterator[bytes]:
        """Bytes as they come, until the deadline."""
        while (left := deadline - self.now()) > 0:
            yield self.receive(left)
        yield self.drain()  # it may be this process that was held up, not the device

    def receive(self, wait: float) -> bytes:
        """Some bytes as soon as there are any, or none after `wait` seconds."""
        with self._opened() as stream:
            data = stream.receive(wait)
        if data:
            self.heard_at = self.now()
        return data

    def drain(self) -> bytes:
        """What has already come. A hang-up behind it drops the stream, but raises nothing."""
        data = self.receive(0)
        with suppress(WireError):
            while 0 < len(data) < _MAX_BACKLOG and (more := self.receive(0)):
                data += more
        return data

    def hang_up_if_silent(self, since: float) -> bool:
        """Drop a connection that has carried nothing since then: it may have died unannounced.

        A serial port reports its own failures, and reopening it would reset an Arduino.
        """
        silent = self.is_socket and max(self.heard_at, self.opened_at) <= since
        if silent:
            self._drop()
        return silent

    def close(self) -> None:
        """For good."""
        self._closed = True
        self._drop()

    def _drop(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            with suppress(*FAILURES):
                stream.close()

    @contextmanager
    def _opened(self) -> Iterator[Stream]:
        if self._closed:
            raise WireError(f"{self.name}: has been closed")
        try:
            if self._stream is None:
                self._stream = self._connect(self._device)
                self.opened_at = self.now()
            yield self._stream
        except FAILURES as error:
            self._drop()
            raise WireError(f"{self.name}: {_explain(error)}") from None


def _explain(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in _CURES:
        return f"{os.strerror(code)}; {_CURES[code]}"
    return str(error) or type(error).__name__
