"""Writing inputs for a controller, and taking them to safety when it falls silent."""

import logging
import math
import sqlite3
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from drivers.readings import DeviceError, Driver
from plant_configs.schema import Plant
from service.journal import Journal
from service.journal_reader import JournalReader
from service.messages import Refused

_RETRY = 0.5  # seconds between attempts at a safe value

log = logging.getLogger(__name__)


class Actuator:
    """An input is owed its safe value from the first write on, and never before."""

    def __init__(
        self,
        plant: Plant,
        drivers: Mapping[str, Driver],
        journal: Journal,
        on_change: Callable[[str, float], None],
    ) -> None:
        self._plant, self._drivers, self._journal = plant, drivers, journal
        self._channels, self._on_change = plant.writable, on_change
        self._owed: dict[str, float] = {}  # when, on the monotonic clock
        self.problems: dict[str, str] = {}

    @property
    def next_due(self) -> float:
        return min(self._owed.values(), default=math.inf)

    def recall(self, reader: JournalReader) -> None:
        """Take over what a loop that was killed still owed."""
        for name, channel in self._channels.items():
            where = "kind IN ('write', 'safe') AND json_extract(detail, '$.name') = ?"
            for event in reader.events_where(f"{where} ORDER BY id DESC LIMIT 1", name):
                if event.kind == "write":
                    quiet = max(time.time() - event.stamp / 1e9, 0)
                    self._owed[name] = time.monotonic() + channel.safe_after - quiet

    def write(self, values: Mapping[str, float]) -> dict[str, float]:
        """Gives the values as the wire carried them. Raises Refused."""
        written: dict[str, float] = {}
        for name, value in values.items():
            so_far = f"; already written: {', '.join(written)}" if written else ""
            try:
                self._journal.note("write", name=name, value=value)
            except (sqlite3.Error, OSError) as error:
                cause = f"{name}: not written, as the journal cannot record it: {error}"
                raise Refused(503, cause + so_far) from None
            # Owed from now, because a write that is not confirmed may still have landed.
            self._owed[name] = time.monotonic() + self._channels[name].safe_after
            try:
                written[name] = self._send(name, value)
            except DeviceError as error:
                with suppress(sqlite3.Error, OSError):
                    self._journal.note("unconfirmed", name=name, value=value, cause=str(error))
                raise Refused(409, f"{name}: not confirmed: {error}{so_far}") from None
        return written

    def make_safe(self, reason: str, by: float) -> None:
        """Write the safe values that are due by then."""
        for name in [name for name, due in self._owed.items() if due <= by]:
            safe = self._plant.safe_value(name)
            try:
                self._send(name, safe)
            except DeviceError as error:
                self._owed[name] = time.monotonic() + _RETRY
                self.problems[f"safe value of {name}"] = f"cannot be written: {error}"
                continue
            del self._owed[name]
            log.warning("%s: %s set to its safe value %g: %s", self._plant.name, name, safe, reason)
            with suppress(sqlite3.Error, OSError):
                self._journal.note("safe", name=name, value=safe, reason=reason)

    def _send(self, name: str, value: float) -> float:
        carried = self._drivers[name].write(name, value)
        self.problems.pop(f"safe value of {name}", None)
        self._on_change(name, carried)
        return carried
