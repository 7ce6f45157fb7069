"""How soon a device usually answers, and so for how long a second reply is worth waiting for."""

_MARGIN = 1.5  # round trips
_SHORTEST = 0.004  # seconds; less than that is lost in the computer's own jitter
_DECAY = 0.9  # per reply, so that one slow reply is remembered for a while


class RoundTrip:
    def __init__(self) -> None:
        self._seconds = 0.0

    def note(self, seconds: float) -> None:
        self._seconds = max(seconds, _DECAY * self._seconds)

    def second_reply_window(self, timeout: float, speed: float) -> float:
        """If a reply was a copy or another request's, the right one follows within this time."""
        return min(_MARGIN * max(self._seconds, _SHORTEST / speed), timeout)
