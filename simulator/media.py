"""How bytes travel between a host and its devices. No clock, socket or thread is in here.

The caller passes the time in, as seconds on any one clock, and asks when to come back.
"""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

BUFFER = 8192  # bytes that a sender can have waiting; more are lost
_HOST = object()
_GARBLE = 0x5A  # the bits that flip in a byte during a collision


@dataclass(frozen=True)
class Reply:
    sender: Hashable
    """One sender's frames go out in order, and never collide with each other."""
    data: bytes
    turnaround: float
    """Seconds from the end of the request to the first bit."""


Respond = Callable[[Hashable, bytes], Iterable[Reply]]
"""The devices: given a peer and bytes from it, what they will send back."""


class Medium(Protocol):
    """A peer is one of the host's connections. A serial port has a single one."""

    def request(self, peer: Hashable, data: bytes, now: float) -> None:
        """The host sends."""

    def advance(self, now: float) -> list[tuple[Hashable, bytes]]:
        """Let time pass, and give what has reached the host."""

    def next_event(self) -> float:
        """When `advance` next has work; infinite if nothing is on its way."""

    def idle_at(self) -> float:
        """When all that is known to be on its way has arrived."""


@dataclass(eq=False)
class _Frame:
    sender: Hashable
    peer: Hashable
    data: bytes
    start: float
    end: float
    garbled: set[int] = field(default_factory=set)
    delivered: int = 0

    def as_heard(self, first: int, stop: int) -> bytes:
        return bytes(self.data[i] ^ _GARBLE * (i in self.garbled) for i in range(first, stop))


class SerialMedium:
    """Each byte takes `character` seconds. On a half-duplex bus, overlapping bytes are garbled."""

    def __init__(self, character: float, half_duplex: bool, respond: Respond) -> None:
        self._character, self._half_duplex, self._respond = character, half_duplex, respond
        self._frames: list[_Frame] = []
        self._last_end = -math.inf
        self.collisions = 0

    def request(self, peer: Hashable, data: bytes, now: float) -> None:
        self.transmit(_HOST, peer, data, now)

    def transmit(self, sender: Hashable, peer: Hashable, data: bytes, at: float) -> float:
        """Send as soon after `at` as the sender is free. Gives the time of the last bit."""
        waiting = [frame for frame in self._frames if frame.sender == sender]
        data = data[: BUFFER - sum(len(frame.data) for frame in waiting)]
        if not data:
            return at
        start = max([at, *(frame.end for frame in waiting)])
        frame = _Frame(sender, peer, data, start, start + len(data) * self._character)
        for other in self._frames:
            if self._half_duplex and other.start < frame.end and frame.start < other.end:
                self.collisions += 1
                self._garble(frame, other)
                self._garble(other, frame)
        self._frames.append(frame)
        self._last_end = max(self._last_end, frame.end)
        return frame.end

    def advance(self, now: float) -> list[tuple[Hashable, bytes]]:
        while request := next(
            (f for f in self._frames if f.sender is _HOST and f.end <= now), None
        ):
            self._frames.remove(request)
            # Requests that were sent in one piece are answered one after the other.
            free_at = request.end
            for reply in self._respond(request.peer, request.as_heard(0, len(request.data))):
                begin = free_at + reply.turnaround
                free_at = self.transmit(reply.sender, request.peer, reply.data, begin)
        arrived = []
        for frame in sorted(self._frames, key=lambda frame: frame.start):
            if frame.sender is not _HOST and self._next_arrival(frame) <= now:
                first = frame.delivered
                while frame.delivered < len(frame.data) and self._next_arrival(frame) <= now:
                    frame.delivered += 1
                arrived.append((frame.peer, frame.as_heard(first, frame.delivered)))
        self._frames = [frame for frame in self._frames if frame.delivered < len(frame.data)]
        return arrived

    def next_event(self) -> float:
        return min(map(self._next_arrival, self._frames), default=math.inf)

    def idle_at(self) -> float:
        return self._last_end

    def _next_arrival(self, frame: _Frame) -> float:
        """A device acts on a request when all of it has come; the host gets byte after byte."""
        if frame.sender is _HOST:
            return frame.end
        return frame.start + (frame.delivered + 1) * self._character

    def _garble(self, frame: _Frame, by: _Frame) -> None:
        first = math.floor((by.start - frame.start) / self._character)
        stop = math.ceil((by.end - frame.start) / self._character)
        frame.garbled.update(range(max(first, 0), min(stop, len(frame.data))))


class NetworkMedium:
    """A TCP device or gateway that serves one request at a time, whichever connection it is on.

    A reply without data is the time that a gateway spends waiting for a dead device.
    """

    def __init__(self, respond: Respond) -> None:
        self._respond = respond
        self._requests: deque[tuple[float, Hashable, bytes]] = deque()
        self._replies: deque[tuple[float, Hashable, bytes]] = deque()
        self._busy_until = -math.inf

    def request(self, peer: Hashable, data: bytes, now: float) -> None:
        if sum(len(waiting) for _, _, waiting in self._requests) < BUFFER:
            self._requests.append((now, peer, data))

    def advance(self, now: float) -> list[tuple[Hashable, bytes]]:
        while (served_at := self._next_service()) <= now:
            _, peer, data = self._requests.popleft()
            self._busy_until = served_at
            for reply in self._respond(peer, data):
                self._busy_until += reply.turnaround
                if reply.data:
                    self._replies.append((self._busy_until, peer, reply.data))
        arrived = []
        while self._replies and self._replies[0][0] <= now:
            _, peer, data = self._replies.popleft()
            arrived.append((peer, data))
        return arrived

    def next_event(self) -> float:
        return min(self._next_service(), self._replies[0][0] if self._replies else math.inf)

    def idle_at(self) -> float:
        return max(self._busy_until, self._requests[-1][0] if self._requests else -math.inf)

    def _next_service(self) -> float:
        return max(self._requests[0][0], self._busy_until) if self._requests else math.inf
