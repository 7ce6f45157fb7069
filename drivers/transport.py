"""Bytes to and from a serial port or a socket, opened on demand and again after an unplug."""

import errno
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

import serial

from drivers.readings import DeviceError
from plant_configs.devices import Device, SerialDevice

if sys.platform == "win32":
    _FAILURES: tuple[type[Exception], ...] = (OSError, ValueError)
else:
    import termios

    # pyserial lets termios.error through on an unplug, and that is no OSError.
    _FAILURES = (OSError, ValueError, termios.error)

_CURES = {
    errno.ENOENT: "check the cable and the port's name",
    errno.EACCES: "add your user to the port's group, usually dialout",
    errno.EAGAIN: "another program holds the port",
    errno.EBUSY: "another program holds the port",
    errno.ECONNREFUSED: "check that the device is on, and its host and port",
}


class _Stream(Protocol):
    def send(self, data: bytes) -> None: ...
    def receive(self, wait: float) -> bytes: ...
    def close(self) -> None: ...


class _SerialPort:
    _SLICE = 0.005  # changing a port's time-out reprograms it, so waits are made of slices

    def __init__(self, device: SerialDevice) -> None:
        self._port = serial.Serial(
            device.port,
            device.baud,
            parity=device.parity[0].upper(),
            stopbits=device.stop_bits,
            timeout=self._SLICE,
            write_timeout=1.0,
            exclusive=True,
        )

    def send(self, data: bytes) -> None:
        self._port.write(data)

    def receive(self, wait: float) -> bytes:
        deadline = time.monotonic() + wait
        data = self._port.read(self._port.in_waiting)
        while not data and time.monotonic() < deadline:
            data = self._port.read(1)
        return data

    def close(self) -> None:
        self._port.close()


class _Socket:
    def __init__(self, address: tuple[str, int], timeout: float) -> None:
        self._socket = socket.create_connection(address, timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, data: bytes) -> None:
        self._socket.settimeout(1.0)
        self._socket.sendall(data)

    def receive(self, wait: float) -> bytes:
        self._socket.settimeout(max(wait, 0))
        try:
            data = self._socket.recv(4096)
        except (TimeoutError, BlockingIOError):
            return b""
        if not data:
            raise ConnectionError("the other end hung up")
        return data

    def close(self) -> None:
        self._socket.close()


class Transport:
    """One wire, for one thread at a time. Every failure closes it and raises DeviceError."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._stream: _Stream | None = None
        endpoint = device.endpoint
        self.name = endpoint if isinstance(endpoint, str) else f"{endpoint[0]}:{endpoint[1]}"

    def open(self) -> bool:
        """Whether it had to be opened."""
        was_closed = self._stream is None
        with self._opened():
            return was_closed

    def send(self, data: bytes) -> None:
        with self._opened() as stream:
            stream.send(data)

    def receive(self, wait: float) -> bytes:
        """Some bytes as soon as there are any, or none after `wait` seconds."""
        with self._opened() as stream:
            return stream.receive(wait)

    def drain(self) -> bytes:
        """What has already come; bounded, as a device may never stop talking."""
        data = b""
        while len(data) < 65_536 and (more := self.receive(0)):
            data += more
        return data

    def close(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            with suppress(*_FAILURES):
                stream.close()

    @contextmanager
    def _opened(self) -> Iterator[_Stream]:
        try:
            if self._stream is None:
                device, endpoint = self._device, self._device.endpoint
                if isinstance(endpoint, tuple):
                    self._stream = _Socket(endpoint, device.timeout)
                else:
                    assert isinstance(device, SerialDevice)
                    self._stream = _SerialPort(device)
            yield self._stream
        except _FAILURES as error:
            self.close()
            raise DeviceError(f"{self.name}: {_explain(error)}") from None


def _explain(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in _CURES:
        return f"{os.strerror(code)}; {_CURES[code]}"
    return str(error) or type(error).__name__
