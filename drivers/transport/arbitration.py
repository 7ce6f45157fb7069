"""Whose turn it is on a wire that several threads share."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

MAX_OVERTAKEN = 3  # so that a flood of writes cannot stop the polls


@dataclass(eq=False)
class _Ticket:
    urgent: bool
    overtaken: int = 0


class Turns:
    """First come, first served, but urgent callers go ahead of the others who wait.

    A plain lock would let a busy poller take the wire again before a waiting write wakes.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._queue: list[_Ticket] = []  # the first one has the wire

    @contextmanager
    def take(self, *, urgent: bool = False) -> Iterator[None]:
        ticket = _Ticket(urgent)
        try:
            with self._changed:
                self._join_queue(ticket)
                self._changed.wait_for(lambda: self._queue[0] is ticket)
            yield
        finally:
            with self._changed:
                self._queue.remove(ticket)
                self._changed.notify_all()

    def _join_queue(self, ticket: _Ticket) -> None:
        place = len(self._queue)
        while ticket.urgent and place > 1:
            ahead = self._queue[place - 1]
            if ahead.urgent or ahead.overtaken >= MAX_OVERTAKEN:
                break
            ahead.overtaken += 1
            place -= 1
        self._queue.insert(place, ticket)
