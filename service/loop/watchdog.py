"""Noticing that something has stopped making progress."""

import time

HUNG_AFTER = 15.0  # seconds; longer than a busy computer or a slow disk holds up a process
_LONGEST_ROUND = 1.0  # seconds that one round of the watcher can count for


class Watchdog:
    """Fed by the one that is watched; asked by another, several times a second.

    Time counts only while the watcher itself runs: after Ctrl-Z, both have stood still.
    """

    def __init__(self, allowance: float) -> None:
        self.allowance = allowance
        self._fed = True
        self._unfed_for = 0.0
        self._asked_at = time.monotonic()

    def feed(self) -> None:
        self._fed = True

    def expired(self) -> bool:
        now = time.monotonic()
        self._unfed_for += min(now - self._asked_at, _LONGEST_ROUND)
        self._asked_at = now
        if self._fed:
            self._fed, self._unfed_for = False, 0.0
        return self._unfed_for > self.allowance
