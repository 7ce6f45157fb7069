"""`connect`, and the client that it gives."""

import math
import os
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from itertools import takewhile
from time import monotonic, sleep
from typing import Any, Self, SupportsFloat

from plant_configs.schema.errors import InputError, quoted, unknown
from softsense.client.errors import ServiceError, Unavailable
from softsense.client.requests import Requests
from softsense.client.results import LabReceipt, LiveEstimate, live_estimate

Moment = datetime | float
"""Unix time, or a datetime. As elsewhere in Python, one with no zone is local time."""

_LONG_POLL = 2.0  # seconds; so soon a stream notices that the service has begun to count anew
_RETRY_EVERY = 0.25  # seconds, while a stream's service is away


def connect(
    url: str, token: str | None = None, *, rig: str | None = None, timeout: float = 30.0
) -> "Client":
    """A client of the service at `url`, for one rig. `rig` is needed only if it has several.

    The token is by default SOFTSENSE_TOKEN. `timeout` is in seconds, for each reply.
    """
    return Client(url, token, rig=rig, timeout=timeout)


class Client:
    """Made by `connect`. Methods raise ServiceError, and may be called from several threads."""

    def __init__(
        self, url: str, token: str | None = None, *, rig: str | None = None, timeout: float = 30.0
    ) -> None:
        self._requests = Requests(url, token or os.environ.get("SOFTSENSE_TOKEN"), timeout)
        self.url = self._requests.url
        listed = self._requests.send("GET", "/api/v1/rigs").get("rigs")
        if not listed:
            raise ServiceError(f"{self.url}: answers, but not as softsense does")
        self.rigs: list[str] = [each["name"] for each in listed]
        if rig is not None and rig not in self.rigs:
            raise InputError(f"{self.url}: {unknown('rig', rig, self.rigs)}")
        self.rig = self.rigs[0] if rig is None and len(self.rigs) == 1 else rig

    def __repr__(self) -> str:
        return f"<softsense at {self.url}: {self.rig or ', '.join(self.rigs)}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._requests.close()

    def estimate(self) -> LiveEstimate:
        """The latest one, which may be `stale`. It waits up to 30 s for a rig's first."""
        return live_estimate(self._send("GET", "estimate", wait=30.0))

    def stream(
        self, after: int | None = None, *, skip: bool = False, patience: float | None = None
    ) -> Iterator[LiveEstimate]:
        """Each estimate once and in order, from the latest or from the one after seq `after`.

        It outlasts restarts of the service and of the network, but raises Unavailable once no
        estimate has come for `patience` seconds. With `skip` it gives only the newest each time,
        as a controller needs if it can fall behind.
        """
        limit = math.inf if patience is None else patience
        give_up_at = monotonic() + limit
        while True:
            trouble = "the rig has made none"
            try:
                for estimate in self._news(after, skip):
                    after = estimate.seq
                    yield estimate
                    give_up_at = monotonic() + limit
            except Unavailable as error:
                trouble = str(error)
                sleep(_RETRY_EVERY)
            if monotonic() > give_up_at:
                raise Unavailable(f"no new estimate in {limit:g} s: {trouble}")

    def history(
        self, since: Moment | None = None, until: Moment | None = None, *, after: int = 0
    ) -> list[LiveEstimate]:
        """Oldest first; by default all that the journal holds."""
        return list(self._past(after, since=_iso(since), until=_iso(until)))

    def write(self, inputs: Mapping[str, SupportsFloat]) -> dict[str, float]:
        """Set inputs, in this order. Gives them as the wire carried them."""
        written: dict[str, float] = self._send("PUT", "inputs", _numbers(inputs))["inputs"]
        return written

    def lab_result(self, name: str, value: SupportsFloat, time: Moment | None = None) -> LabReceipt:
        """For a `manual` measurement. `time` is when the sample was drawn; by default, now."""
        body = {"name": name, "value": _numbers({name: value})[name], "time": _iso(time)}
        reply = self._send("POST", "measurements", body)
        return LabReceipt(reply["status"], reply["seq"])

    def push(
        self, values: Mapping[str, SupportsFloat | None], time: Moment | None = None
    ) -> LiveEstimate:
        """Readings of `push` channels, with None for one that failed. Gives their estimate."""
        read = {name: value for name, value in values.items() if value is not None}
        body = {"values": _numbers(read), "time": _iso(time)}
        return live_estimate(self._send("POST", "samples", body))

    def health(self) -> dict[str, Any]:
        """Of the whole service, as `/health` gives it."""
        report: dict[str, Any] = self._requests.send("GET", "/health")
        return report

    def _news(self, after: int | None, skip: bool) -> Iterator[LiveEstimate]:
        latest = live_estimate(self._send("GET", "estimate", after=after, wait=_LONG_POLL))
        if after is not None and not skip:
            began_anew = latest.seq < after  # on an empty data folder
            seen = 0 if began_anew else after
            if latest.seq > seen + 1:
                yield from takewhile(lambda missed: missed.seq < latest.seq, self._past(seen))
        if latest.seq != after:
            yield latest

    def _past(self, after: int | None, **span: str | None) -> Iterator[LiveEstimate]:
        while after is not None:
            page = self._send("GET", "history", after=after, **span)
            yield from map(live_estimate, page["estimates"])
            after = page["next"]

    def _send(self, method: str, route: str, body: object = None, **query: object) -> Any:
        if self.rig is None:
            choices = ", ".join(self.rigs)
            raise InputError(f"{self.url}: serves {choices}; name one in connect(..., rig=NAME)")
        return self._requests.send(method, f"/api/v1/rigs/{self.rig}/{route}", body, **query)


def _numbers(values: Mapping[str, SupportsFloat]) -> dict[str, float]:
    """NumPy's numbers are no JSON."""
    numbers = {}
    for name, value in values.items():
        try:
            numbers[name] = float(value)
        except (TypeError, ValueError):
            raise InputError(f"{name}: expected a number, found {quoted(value)}") from None
    return numbers


def _iso(moment: Moment | None) -> str | None:
    if moment is None:
        return None
    try:
        if isinstance(moment, datetime):
            return moment.astimezone(UTC).isoformat()
        return datetime.fromtimestamp(float(moment), UTC).isoformat()
    except (TypeError, ValueError, OverflowError, OSError):
        cause = f"expected a datetime or Unix time in seconds, found {quoted(moment)}"
        raise InputError(f"time: {cause}") from None
