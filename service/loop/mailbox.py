"""What other threads leave for a rig's thread, without ever waiting for it."""

from collections import deque
from queue import SimpleQueue
from typing import Any

from service.loop.messages import Command

_MOST_KEPT = 1000  # of each kind, so that a rig that has hung takes bounded memory


class Mailbox:
    def __init__(self, counters: dict[str, int] | None = None) -> None:
        self.commands: SimpleQueue[Command | None] = SimpleQueue()
        """None only wakes the thread."""
        self.input_changes: deque[tuple[str, float]] = deque(maxlen=_MOST_KEPT)
        """For the filter, in the order in which they went over the wire."""
        self.events: deque[tuple[str, dict[str, Any]]] = deque(maxlen=_MOST_KEPT)
        """For the journal: kind and detail."""
        self.counters = counters or {}
        """For the journal too. Replaced whole, never changed in place."""
        self.stopping = False

    def input_changed(self, name: str, value: float) -> None:
        self.input_changes.append((name, value))
        self._wake()

    def add_event(self, kind: str, detail: dict[str, Any]) -> None:
        self.events.append((kind, detail))
        self._wake()

    def stop(self) -> None:
        self.stopping = True
        self._wake()

    def _wake(self) -> None:
        if self.commands.empty():
            self.commands.put(None)
