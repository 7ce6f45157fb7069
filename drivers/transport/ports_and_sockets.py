"""An open serial port or socket."""

import os
import re
import select
import socket
import sys
import time
from contextlib import suppress
from functools import partial
from typing import Protocol

import serial

from drivers.transport.settings import SerialDevice, WiredDevice

if sys.platform == "win32":
    FAILURES: tuple[type[Exception], ...] = (OSError, ValueError)
else:
    import fcntl
    import termios

    # pyserial lets termios.error through on an unplug, and that is no OSError.
    FAILURES = (OSError, ValueError, termios.error)

_SEND_TIMEOUT = 1.0  # seconds; a request fits any buffer, so only a jammed wire takes longer


class Stream(Protocol):
    """Each method may raise one of FAILURES."""

    def send(self, data: bytes) -> None: ...

    def receive(self, wait: float) -> bytes:
        """Some bytes as soon as there are any, or none after `wait` seconds."""

    def close(self) -> None: ...


def open_stream(device: WiredDevice) -> Stream:
    if isinstance(device.endpoint, tuple):
        return _Socket(device.endpoint, device.timeout)
    assert isinstance(device, SerialDevice)
    return _SerialPort(device)


class _SerialPort:
    _SLICE = 0.005  # changing a port's time-out reprograms it, so waits are made of slices

    def __init__(self, device: SerialDevice) -> None:
        open_port = partial(
            serial.Serial,
            device.port,
            device.baud,
            stopbits=device.stop_bits,
            timeout=self._SLICE,
            write_timeout=_SEND_TIMEOUT,
            exclusive=True,
        )
        try:
            self._port = open_port(bytesize=device.data_bits, parity=device.parity[0].upper())
        except FAILURES:
            if not _is_pseudo_terminal(device.port):
                raise
            self._port = open_port()  # a simulator's: it passes whole bytes, and may refuse 7E1
        # On POSIX that lock stops only programs that ask for it too; TIOCEXCL stops all but
        # root. On a pseudo-terminal it would outlive a killed service and lock out the next.
        if sys.platform != "win32" and not _is_pseudo_terminal(device.port):
            with suppress(OSError):
                fcntl.ioctl(self._port.fileno(), termios.TIOCEXCL)

    def send(self, data: bytes) -> None:
        self._port.write(data)

    def receive(self, wait: float) -> bytes:
        if sys.platform != "win32":
            readable, _, _ = select.select([self._port], [], [], max(wait, 0))
            return self._port.read(self._port.in_waiting or 1) if readable else b""
        deadline = time.monotonic() + wait
        data = self._port.read(self._port.in_waiting)
        while not data and time.monotonic() < deadline:
            data = self._port.read(1)
        return data

    def close(self) -> None:
        if sys.platform != "win32":
            with suppress(OSError):  # the flag would last while anyone else has the port open
                fcntl.ioctl(self._port.fileno(), termios.TIOCNXCL)
        self._port.close()


def _is_pseudo_terminal(port: str) -> bool:
    """By the names that Linux, the BSDs and macOS give them."""
    return bool(re.fullmatch(r"/dev/(pts/|ttys)\d+", os.path.realpath(port)))


class _Socket:
    def __init__(self, address: tuple[str, int], timeout: float) -> None:
        self._socket = socket.create_connection(address, timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, data: bytes) -> None:
        self._socket.settimeout(_SEND_TIMEOUT)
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
