"""When a device that missed a time-out can be believed again. No clock or wire is in here.

Neither an RTU reply nor a board's line says which request it answers, so a late one would pass
for the answer to the next. After a time-out the device is therefore only probed: it is asked,
and the answer is thrown away. It is believed again when it has answered and then kept quiet
for so long that nothing more is on its way.

    state       event                         next state
    TRUSTED     a request times out           PROBE_DUE
    PROBE_DUE   a probe is sent               RESTING
    RESTING     the rest is over              PROBE_DUE
    any other   a late or probed reply comes  DRAINING
    DRAINING    the quiet time is over        TRUSTED
"""

import math
from collections import deque
from enum import Enum, auto

# All of these are in time-outs.
BACK_OFF = (0, 2, 4, 8)
"""After each miss in a row. One lost frame is made up for at once, and a dead device holds
the wire for a ninth of the time."""
OVERTAKING = 2.75
"""For so long after a request, its reply may still come after that to a later one. The rest
of three time-outs is left for reading the device again."""
LONGEST_LAG = 8.0
"""The latest that any reply is supposed to come."""
JITTER = 0.2  # of a lagging device's replies

_REQUESTS_KEPT = 16  # a bound on memory while a device is dead


class State(Enum):
    TRUSTED = auto()
    PROBE_DUE = auto()
    RESTING = auto()
    DRAINING = auto()


class Recovery:
    """One device's state of recovery. Times are seconds on any one clock."""

    def __init__(self, longest_lag: float = LONGEST_LAG) -> None:
        self._longest_lag = longest_lag
        self._state = State.TRUSTED
        self._timeout = 0.0
        self._sent: deque[float] = deque(maxlen=_REQUESTS_KEPT)  # times of unanswered requests
        self._first_missed_at = -math.inf  # when the request went out that ended the trust
        self._given_up_at = -math.inf  # when the last of them can no longer be answered
        self.until = -math.inf
        """When resting or draining ends."""
        self.misses = 0
        """Time-outs and probes since the last reply that was believed."""
        self.outstanding = 0
        """How many of them may yet be answered."""

    def state(self, now: float) -> State:
        if now >= self.until:
            if self._state is State.RESTING:
                self._state = State.PROBE_DUE
            elif self._state is State.DRAINING:
                self._state = State.TRUSTED
        return self._state

    def late_reply_possible(self, now: float) -> bool:
        """Whether a reply that was taken for lost could still turn up."""
        return now < self._given_up_at

    def missed(self, sent: float, timeout: float) -> None:
        """A request has timed out, or a probe has just gone out."""
        if self._state is State.TRUSTED:
            self._first_missed_at = sent
        rest = BACK_OFF[min(self.misses, len(BACK_OFF) - 1)]
        self._state = State.RESTING if rest else State.PROBE_DUE
        self.until, self._timeout = sent + (1 + rest) * timeout, timeout
        self._sent.append(sent)
        self._given_up_at = sent + self._longest_lag * timeout
        self.misses += 1
        self.outstanding += 1

    def may_have_missed(self, sent: float, timeout: float) -> None:
        """A request got a reply that may not have been its own."""
        self._given_up_at = max(self._given_up_at, sent + OVERTAKING * timeout)

    def overheard(self, now: float) -> None:
        """A reply has come to one of the requests that were missed; nobody knows to which."""
        if self.state(now) is State.TRUSTED or not self.outstanding:
            return
        self.outstanding -= 1
        while self._sent and now - self._sent[0] > self._longest_lag * self._timeout:
            self._sent.popleft()
        # A device that had stalled works off its queue with less than a time-out between replies.
        quiet_until = max(now + self._timeout, self._first_missed_at + OVERTAKING * self._timeout)
        if len(self._sent) > 1:
            oldest, newest = self._sent.popleft(), self._sent[-1]
            may_be_prompt = self._state is not State.DRAINING and now - newest <= self._timeout
            if may_be_prompt:
                # Either the older ones were lost, or the device lags and will be as late again.
                lag = now - oldest
                quiet_until = max(quiet_until, newest + lag + JITTER * self._timeout)
            else:  # it is known to be slow, so the rest is waited for
                quiet_until = max(quiet_until, self._given_up_at)
        else:
            self._sent.clear()
        self._state, self.until = State.DRAINING, quiet_until

    def answered(self) -> None:
        """The device has answered in time while it was trusted."""
        self._sent.clear()
        self.misses = self.outstanding = 0

    def back_off_longer(self, seconds: float) -> None:
        if self._state is State.RESTING:
            self.until += seconds
