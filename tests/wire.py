"""A hand-made device on a pseudo-terminal or socket, written from the Modbus specification."""

import os
import select
import socket
import struct
import sys
import threading
from contextlib import ExitStack, closing, suppress

import pytest

from drivers.registry import DRIVERS
from drivers.wiring import Wiring


def device_of(table):
    return DRIVERS[table["driver"]].model_validate(table)


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 * (value & 1)
    return data + struct.pack("<H", value)


class FarEnd:
    """Calls `hear(data)` with whatever arrives."""

    def __init__(self, link, hear, over_socket):
        self.link, self._hear, self._over_socket = link, hear, over_socket
        if sys.platform == "win32" and not over_socket:
            pytest.skip("needs a pseudo-terminal")
        self.port = 0
        self.plug()

    def plug(self):
        self._stop, self._open, self._listener = threading.Event(), ExitStack(), None
        self._fd = None
        if self._over_socket:
            self._listener = self._open.enter_context(
                socket.create_server(("127.0.0.1", self.port))
            )
            self.port = self._listener.getsockname()[1]
        else:
            import tty

            self._fd, self.near = os.openpty()
            tty.setraw(self.near)
            self.link.symlink_to(os.ttyname(self.near))
            for undo in ((os.close, self._fd), (os.close, self.near), (self.link.unlink,)):
                self._open.callback(*undo)
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def unplug(self):
        self._stop.set()
        self._thread.join()
        self._fd = None
        self._open.close()

    def send(self, data):
        with suppress(OSError, TypeError, AttributeError):  # while nothing is connected
            self._fd.sendall(data) if self._over_socket else os.write(self._fd, data)

    def hang_up(self):
        self._fd.shutdown(socket.SHUT_RDWR)

    def _listen(self):
        while not self._stop.is_set():
            watched = [each for each in (self._fd, self._listener) if each is not None]
            for ready in select.select(watched, [], [], 0.01)[0]:
                if ready is self._listener:
                    self._fd = self._open.enter_context(ready.accept()[0])
                    continue
                data = b""
                with suppress(OSError):
                    data = ready.recv(4096) if self._over_socket else os.read(ready, 4096)
                if data:
                    self._hear(data)
                elif ready == self._fd:
                    self._fd = None


class Slave:
    """`tables` maps (id, function, address) to a word. Replace `deliver` to misbehave."""

    def __init__(self, link, framing):
        self.tcp, self.framing = framing == "tcp", framing
        self.tables, self.requests, self.garbage = {}, [], []
        self.deliver = lambda request, reply: self.end.send(reply)
        self.knows = {3, 4, 6, 16}
        self.end = FarEnd(link, self._hear, framing != "rtu")

    def hold(self, address, *words, unit=1, function=4):
        self.tables |= {(unit, function, address + i): word for i, word in enumerate(words)}

    def device(self, **settings):
        place = {
            "rtu": {"port": str(self.end.link), "baud": 115200},
            "gateway": {"port": f"socket://127.0.0.1:{self.end.port}", "baud": 115200},
            "tcp": {"driver": "modbus-tcp", "host": "127.0.0.1", "port": self.end.port},
        }
        return {"driver": "modbus-rtu", "timeout": 5, **place[self.framing], **settings}

    def frame(self, request, body):
        return request[:4] + struct.pack(">H", len(body)) + body if self.tcp else crc(body)

    def _hear(self, data):
        while data:
            size = 6 + data[5] if self.tcp else 9 + data[6] if data[1] == 16 else 8
            request, data = data[:size], data[size:]
            body = request[6:] if self.tcp else request[:-2]
            if self.frame(request, body) != request:
                self.garbage.append(request)
            elif any(unit == body[0] for unit, _, _ in list(self.tables)):
                self.requests.append(struct.unpack(">BBHH", body[:6]))
                self.deliver(request, self.frame(request, self._answer(body)))

    def _answer(self, body):
        unit, function, address, count = struct.unpack(">BBHH", body[:6])
        if function not in self.knows:
            return bytes([unit, function | 0x80, 1])
        if function in (6, 16):
            words = [count] if function == 6 else struct.unpack(f">{count}H", body[7:])
            self.hold(address, *words, unit=unit, function=3)
            return body[:6]
        words = [self.tables.get((unit, function, address + i)) for i in range(count)]
        if None in words:
            return bytes([unit, function | 0x80, 2])
        return struct.pack(f">BBB{count}H", unit, function, 2 * count, *words)


@pytest.fixture(params=["rtu", "tcp", "gateway"])
def slave(request, tmp_path):
    made = Slave(tmp_path / "tty", request.param)
    yield made
    made.end.unplug()


@pytest.fixture
def connect():
    """Makes drivers from `[devices]` tables; they share ports as in one service."""
    with closing(Wiring()) as wiring:
        yield lambda table: wiring.driver(device_of(table))


def values(readings):
    return {name: reading.value for name, reading in readings.items()}
