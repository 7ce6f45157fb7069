"""The far end of a wire: a pseudo-terminal or a socket that can be unplugged."""

import ctypes
import os
import select
import socket
import sys
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from drivers.network_addresses import listening_socket
from plant_configs.schema.errors import InputError

MAX_CLIENTS = 32
_IN_OPEN = 0x20  # from sys/inotify.h


class Wire(Protocol):
    def plug(self) -> None: ...

    def unplug(self) -> None: ...

    def peers(self) -> list[Hashable]:
        """Who is connected; nobody while unplugged."""

    def receive(self, wait: float) -> list[tuple[Hashable, bytes]]: ...

    def send(self, peer: Hashable, data: bytes) -> None:
        """Bytes that the peer has no room for are lost, as on a real line."""

    def was_opened(self) -> bool:
        """Whether a program has opened the serial port since the last call."""

    def hang_up(self, peer: Hashable) -> None:
        """Close a connection, if the wire has such a thing."""


class Terminal:
    """A pseudo-terminal behind a symbolic link, which stays put when the terminal changes."""

    def __init__(self, link: Path) -> None:
        self._link = link
        self._ends: tuple[int, ...] = ()
        self._openings: list[int] = []

    def plug(self) -> None:
        assert sys.platform != "win32"
        import tty

        # Holding the near end open keeps the far end readable between clients.
        far, near = self._ends = os.openpty()
        tty.setraw(near)
        os.set_blocking(far, False)
        self._openings = _watch_openings(os.ttyname(near))
        try:
            if self._link.is_symlink():
                self._link.unlink()
            self._link.symlink_to(os.ttyname(near))
        except OSError as error:
            self.unplug()
            cause = f"cannot put a simulated port here: {error.strerror}"
            raise InputError(f"{self._link}: {cause}; choose another `port`") from None

    def unplug(self) -> None:
        with suppress(OSError):
            if self._ends and os.readlink(self._link) == os.ttyname(self._ends[1]):
                self._link.unlink()
        for descriptor in (*self._ends, *self._openings):
            os.close(descriptor)
        self._ends, self._openings = (), []

    def peers(self) -> list[Hashable]:
        return list(self._ends[:1])

    def receive(self, wait: float) -> list[tuple[Hashable, bytes]]:
        far = self._ends[0]
        ready = select.select([far, *self._openings], [], [], wait)[0]
        return [(far, os.read(far, 4096))] if far in ready else []

    def send(self, peer: Hashable, data: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._ends[0], data)

    def was_opened(self) -> bool:
        with suppress(BlockingIOError):
            return any(os.read(watch, 4096) for watch in self._openings)
        return False

    def hang_up(self, peer: Hashable) -> None:
        """A serial line has no connection to close."""


def _watch_openings(path: str) -> list[int]:
    """A descriptor that turns readable when the file is opened; none but on Linux.

    It stands in for the DTR line, which a pseudo-terminal lacks.
    """
    if sys.platform != "linux":
        return []
    libc = ctypes.CDLL(None)
    watch = libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
    if watch < 0:  # the user's quota of them is spent
        return []
    libc.inotify_add_watch(watch, os.fsencode(path), _IN_OPEN)
    return [watch]


class Listener:
    """A TCP server. Port 0 takes a free one, and keeps it across unplugs."""

    def __init__(self, host: str, port: int) -> None:
        self.host, self.port = host, port
        self._sockets: list[socket.socket] = []  # the listening one, then its clients

    def plug(self) -> None:
        try:
            self._sockets = [listening_socket(self.host, self.port)]
        except OSError as error:
            cause = f"cannot listen here: {error.strerror or error}"
            raise InputError(f"{self.host}:{self.port}: {cause}; choose another `port`") from None
        self.port = self._sockets[0].getsockname()[1]

    def unplug(self) -> None:
        while self._sockets:
            self._sockets.pop().close()

    def peers(self) -> list[Hashable]:
        return list(self._sockets[1:])

    def receive(self, wait: float) -> list[tuple[Hashable, bytes]]:
        heard: list[tuple[Hashable, bytes]] = []
        for ready in select.select(self._sockets, [], [], wait)[0]:
            data = b""
            with suppress(OSError):
                if ready is self._sockets[0]:
                    self._accept()
                else:
                    data = ready.recv(4096)
            if data:
                heard.append((ready, data))
            elif ready is not self._sockets[0]:
                self.hang_up(ready)
        return heard

    def send(self, peer: Hashable, data: bytes) -> None:
        assert isinstance(peer, socket.socket)
        with suppress(OSError):
            peer.send(data)

    def was_opened(self) -> bool:
        return False

    def hang_up(self, peer: Hashable) -> None:
        assert isinstance(peer, socket.socket)
        self._sockets.remove(peer)
        peer.close()

    def _accept(self) -> None:
        client, _ = self._sockets[0].accept()
        if len(self._sockets) > MAX_CLIENTS:
            client.close()
            return
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._sockets.append(client)
