"""Allowing for a Modbus TCP gateway that serves one request at a time.

Such a gateway waits for a dead device by its own time-out, which may be longer than ours. The
next request queues meanwhile, and must not be blamed for it.
"""

import math

from drivers.transport.timeout_recovery import Recovery

GATEWAY_TIMEOUT = 1.5  # seconds allowed for each request that it is stuck on
_LONGEST_QUEUE = 2 * GATEWAY_TIMEOUT  # a lost request and its probe
_BACK_OFF_PER_DELAY = (
    5  # seconds more of back-off for the dead device, per second that others waited
)


class GatewayQueue:
    def __init__(self) -> None:
        self._stuck_on: Recovery | None = None
        self._stuck_until = -math.inf
        self._alive = True

    def served_by(self, device: Recovery, sent: float) -> float:
        """When the gateway has taken up a request to this device, at the latest."""
        held_up = self._alive and device is not self._stuck_on
        return max(sent, self._stuck_until) if held_up else sent

    def missed(self, device: Recovery, sent: float, now: float) -> None:
        if now > self.served_by(device, sent) > sent:
            self._alive = False  # waiting did not help, so do not wait for each device in turn
        stuck_until = max(sent, self._stuck_until) + GATEWAY_TIMEOUT
        self._stuck_on, self._stuck_until = device, min(stuck_until, sent + _LONGEST_QUEUE)

    def answered(self, device: Recovery, sent: float, now: float) -> None:
        if self._stuck_on and self.served_by(device, sent) > sent:
            self._stuck_on.back_off_longer(_BACK_OFF_PER_DELAY * (now - sent))
        self._stuck_on, self._stuck_until, self._alive = None, -math.inf, True
