"""Which requests are served, and in what order, so that readers never crowd out a write.

Each kind of read has a lane with a fixed number of places, and its readers work one at a time. A
write therefore waits for a few short steps of others, however many readers there are.
"""

import asyncio
import logging
from collections.abc import Callable
from typing import TypeVar

from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.api.access import Access
from service.api.web_server import ADMITTED, connection_limit

MAX_BODY = 64 * 1024  # bytes; a write or a lab result takes far fewer
# Fewer for the kinds that read the journal, as each of their readers holds a slice in memory.
PLACES = {"stream": 500, "long poll": 500, "history": 100, "chart": 50, "other": 500}
_READERS_SHARE = 2 / 3  # of the connections; the rest is room for those that have just come
_SENT_AT_ONCE = 64 * 1024  # bytes

T = TypeVar("T")
log = logging.getLogger(__name__)


class Lane:
    """Readers of one kind. A route finds its own as `request.state.lane`."""

    def __init__(self) -> None:
        self.taken = 0
        self._event_loop, self._thread = asyncio.Lock(), asyncio.Lock()

    async def turn(self) -> None:
        """Lets one reader on in each pass of the event loop, so that a pass stays short."""
        async with self._event_loop:
            await asyncio.sleep(0)

    async def run(self, work: Callable[[], T]) -> T:
        """In a thread. More at once would only take the GIL from the writes."""
        async with self._thread:
            return await run_in_threadpool(work)


class Admission:
    """Middleware that limits the size of a body and the number of readers."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access
        self._lanes = {kind: Lane() for kind in PLACES}
        self._health_lane = Lane()  # of unlimited places, as its replies wait for nothing
        self._most_readers = int(_READERS_SHARE * connection_limit())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        scope.setdefault("state", {})
        try:
            body = await _body_within_limit(request)
            if body is None:
                cause = f"body: larger than the limit of {MAX_BODY // 1024} kB"
                await JSONResponse({"detail": cause}, 413)(scope, receive, send)
            else:
                await self._serve(request, _replaying(body, receive), _in_pieces(send))
        except ClientDisconnect:
            pass
        except ReplyCutShort as error:
            log.error("a reply was cut short: %s", error)
        finally:
            scope["state"][ADMITTED] = False

    async def _serve(self, request: Request, receive: Receive, send: Send) -> None:
        scope = request.scope
        if request.method in ("PUT", "POST") and self._access.holds_token(request.headers):
            scope["state"][ADMITTED] = True
            await self._app(scope, receive, send)
        elif scope["path"] == "/health":
            await self._health_lane.turn()
            await self._app(scope, receive, send)
        else:
            await self._serve_reader(request, receive, send)

    async def _serve_reader(self, request: Request, receive: Receive, send: Send) -> None:
        scope, kind = request.scope, _kind_of_read(request)
        lane = self._lanes[kind]
        readers = sum(each.taken for each in self._lanes.values())
        if lane.taken >= PLACES[kind] or readers >= self._most_readers:
            cause = f"too many readers: {lane.taken} of the kind '{kind}' and {readers} in all"
            headers = {"Retry-After": "1", "Connection": "close"}
            await JSONResponse({"detail": cause}, 503, headers)(scope, receive, send)
            return
        scope["state"] |= {ADMITTED: True, "lane": lane}
        lane.taken += 1
        try:
            await lane.turn()
            await self._app(scope, receive, send)
        finally:
            lane.taken -= 1


class ReplyCutShort(Exception):
    """The status has gone out already, so only a broken connection can tell the client."""


def _kind_of_read(request: Request) -> str:
    route = request.scope["path"].rpartition("/")[2]
    if route == "estimate" and "after" in request.query_params:
        return "long poll"
    if route == "events":
        return "history"
    return route if route in ("stream", "history", "chart") else "other"


async def _body_within_limit(request: Request) -> bytes | None:
    """Read before a place is given, so that a client who never finishes sending holds none."""
    if int(request.headers.get("content-length", 0)) > MAX_BODY:
        return None
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY:
            return None
    return bytes(body)


def _replaying(body: bytes, receive: Receive) -> Receive:
    unread: list[Message] = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    return replay


def _in_pieces(send: Send) -> Send:
    """A client that reads nothing then keeps its place, and with it the count of its memory."""

    async def send_in_pieces(message: Message) -> None:
        body = message.get("body", b"")
        if len(body) <= _SENT_AT_ONCE:
            await send(message)
            return
        for start in range(0, len(body), _SENT_AT_ONCE):
            await send({**message, "body": body[start : start + _SENT_AT_ONCE], "more_body": True})
        await send({**message, "body": b""})

    return send_in_pieces
