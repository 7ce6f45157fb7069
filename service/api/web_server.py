"""The web server, in a thread of its own, and its hold on connections."""

import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.http.h11_impl import H11Protocol

MAX_CONNECTIONS = 2500  # room for every reader's place in `admission`, and half as many again
ADMITTED = "admitted"
"""Set in a request's state for as long as its connection may not be closed to make room."""
_OPEN_FILES = 4096  # asked of the system, whose default is 256 or 1024
_CONNECTIONS_SHARE = 0.7  # of the open files; journals, pipes and web files need the rest
_ACCEPTED_AT_ONCE, _LISTEN_QUEUE = 16, 2048  # connections; `_Server.startup` says why
_LAST_REPLIES = 1.0  # seconds for which clients are still served at a stop
_LONGEST_STOP = 4.0  # seconds, after which a route that hangs is left behind
_NICENESS = 5  # the loop then gets three times the web server's share of a busy core


@contextmanager
def serving(app: FastAPI, listener: socket.socket) -> Iterator[None]:
    """Leaving takes a few seconds at most, whatever clients and routes do."""
    config = uvicorn.Config(
        app,
        http=_Connection,
        lifespan="off",
        ws="none",
        log_config=None,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        backlog=_ACCEPTED_AT_ONCE,
        timeout_graceful_shutdown=int(_LONGEST_STOP - 1),
        headers=[
            ("X-Content-Type-Options", "nosniff"),
            ("X-Frame-Options", "DENY"),
            ("Cache-Control", "no-cache"),
        ],
    )
    server = _Server(config)
    thread = threading.Thread(target=_run_at_low_priority, args=[server, listener], daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(_LONGEST_STOP)


def connection_limit() -> int:
    """Raises the process's limit of open files, as far as that is needed and allowed."""
    if sys.platform == "win32":
        return MAX_CONNECTIONS
    import resource

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    soft, hard = (_OPEN_FILES if n == resource.RLIM_INFINITY else n for n in limits)
    wanted = min(_OPEN_FILES, hard)
    if soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, limits[1]))
            soft = wanted
    return min(MAX_CONNECTIONS, int(_CONNECTIONS_SHARE * soft))


class _Server(uvicorn.Server):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        """asyncio has one number for the listen queue and for how many it accepts at once.

        The first must be long, or a burst makes clients wait for a resend; the second short, or
        a burst uses up the open files before old connections have made room.
        """
        await super().startup(sockets)
        for listener in sockets or []:
            listener.listen(_LISTEN_QUEUE)


class _Connection(H11Protocol):
    """A new one is never turned away: at the limit, the one that has been idle longest goes."""

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._heard_at = time.monotonic()
        if len(self.connections) > connection_limit():
            idle = (c for c in self.connections if isinstance(c, _Connection) and not c._admitted)
            longest_idle = min(idle, key=lambda connection: connection._heard_at)
            self.connections.discard(longest_idle)
            longest_idle.transport.abort()

    @property
    def _admitted(self) -> bool:
        return bool(self.scope and self.scope["state"].get(ADMITTED))

    def data_received(self, data: bytes) -> None:
        self._heard_at = time.monotonic()
        super().data_received(data)

    def shutdown(self) -> None:
        super().shutdown()
        self.loop.call_later(_LAST_REPLIES, self._abort_if_open)

    def _abort_if_open(self) -> None:
        if self in self.connections:
            self.transport.abort()

    def send_400_response(self, msg: str) -> None:
        """As JSON, like every other error; but never into the middle of a reply."""
        if not (self.cycle and self.cycle.response_started and not self.cycle.response_complete):
            body = json.dumps({"detail": "request: not valid HTTP, or its head is too long"})
            self.transport.write(
                "HTTP/1.1 400 Bad Request\r\ncontent-type: application/json\r\n"
                f"content-length: {len(body)}\r\nconnection: close\r\n\r\n{body}".encode()
            )
        self.transport.close()


def _run_at_low_priority(server: uvicorn.Server, listener: socket.socket) -> None:
    """On Linux a thread has its own priority, so the web server can give way to the loop."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(_NICENESS)
    server.run([listener])
