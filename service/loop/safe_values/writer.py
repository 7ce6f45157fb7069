"""Writes one input's safe value: when the controller goes quiet or asks for it, and at a stop.

From a write of any other value until the safe one is back in place, the safe value is *owed*. So
every write passes here. The writer's own thread waits for nothing but the wire: not for the rig's
ticks, the journal or the disk.
"""

import logging
import math
import os
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from drivers.interface import DeviceError, Driver
from service.loop.safe_values.actuators import Actuator
from service.loop.safe_values.owed_records import OwedRecords
from service.loop.safe_values.read_back import ReadBack

_FIRST_RETRY = 0.1  # seconds; doubled with each failure, unless the service is stopping
_LONGEST_RETRY = 2.0  # seconds, and so how long a device that is back may stay on
_LOG_EVERY = 60.0  # seconds between log lines about one safe value that cannot be written
_KEEP_RECORD = 2.0  # seconds, so that on-off control does not wait for the disk at each edge
_AT_ONCE = 0.0  # as a due time: long past on the monotonic clock

log = logging.getLogger(__name__)


class NotWritten(Exception):
    """Nothing went over the wire."""


class Listener(Protocol):
    """Is told of what went over the wire. It must not make the writer wait."""

    def input_changed(self, name: str, value: float) -> None: ...

    def add_event(self, kind: str, detail: dict[str, Any]) -> None: ...


@dataclass
class _Owed:
    """The safe value, from a write of another one until it is in place."""

    read_back: ReadBack
    due: float
    """On the monotonic clock."""
    reason: str
    """Empty if the controller itself has written the safe value, which is then only checked."""
    from_record: bool = False
    """An earlier run owed it. It is dropped if it cannot be written and its records are deleted."""
    retry_after: float = _FIRST_RETRY
    logged_at: float = -math.inf


class SafeValueWriter:
    """Sends all writes to one actuator, and its safe value whenever that is due.

    An actuator that is `unlisted`, in no present plant file, is read before it is written.
    """

    def __init__(
        self,
        actuator: Actuator,
        driver: Driver,
        owed_records: OwedRecords,
        listener: Listener | None = None,
        unlisted: bool = False,
    ) -> None:
        self.actuator = actuator
        self._driver, self._owed_records = driver, owed_records
        self._listener, self._unlisted = listener, unlisted
        # The locks are taken in this order. Only the first is ever held across the disk.
        self._disk_lock = threading.Lock()
        self._wire_lock = threading.Lock()
        self._condition = threading.Condition()
        self._owed: _Owed | None = None
        self._in_place_at = -math.inf
        self._stopping = False
        self._closed = False
        # The latest write of the safe value that the controller asked for.
        self._asked_write_began = -math.inf
        self._asked_write_outcome: float | DeviceError = actuator.safe
        self._thread = threading.Thread(target=self._write_whenever_due, daemon=True)
        self.records: frozenset[Path] = frozenset()
        """The files that are removed once the safe value is in place."""
        self.overtaken_by = 0
        """The id of the controller's newest request for the safe value."""
        self.problem = ""

    @property
    def owes(self) -> bool:
        return self._owed is not None

    @property
    def owes_from_record(self) -> bool:
        owed = self._owed
        return owed is not None and owed.from_record

    @property
    def finished(self) -> bool:
        return not self.owes and not self.records

    def take_over(self, record: Path | None) -> None:
        """Before `start`: what a loop that has ended still owed. It is due at once."""
        if record:
            self.records |= {record}
        read_back = ReadBack(self.actuator, self._driver, last_written=None)
        reason = "it was still owed from before"
        self._owe(_Owed(read_back, _AT_ONCE, reason, from_record=record is not None))

    def start(self) -> None:
        self._thread.start()

    def write_other(self, value: float, command_id: int) -> float:
        """Any value but the safe one. Raises NotWritten, or DeviceError if it may have landed."""
        with self._disk_lock:
            try:
                self.records |= {self._owed_records.add(self.actuator)}
            except OSError as error:
                folder = self._owed_records.folder
                raise NotWritten(f"not written, as {folder} cannot record it: {error}") from None
            with self._wire_lock:
                read_back = ReadBack(self.actuator, self._driver, last_written=value)
                with self._condition:
                    if self._stopping:
                        raise NotWritten("not written, as the service is stopping")
                    if command_id < self.overtaken_by:
                        raise NotWritten("not written, as the safe value was asked for later")
                    due = time.monotonic() + self.actuator.channel.safe_after
                    self._owe(_Owed(read_back, due, "the controller went quiet"))
                carried = self._send(value)
                self.problem = ""
                return carried

    def write_safe_now(self) -> float:
        """For the controller. Raises DeviceError, and then goes on trying by itself."""
        asked_at = time.monotonic()
        with self._wire_lock:
            written_while_waiting = self._asked_write_began > asked_at  # one serves all who wait
            if not written_while_waiting:
                self._asked_write_began = time.monotonic()
                self._asked_write_outcome = self._send_safe_as_asked()
            if isinstance(self._asked_write_outcome, DeviceError):
                raise DeviceError(self._asked_write_outcome)
            return self._asked_write_outcome

    def stop(self) -> None:
        """From now on the safe value is due, and no other is written."""
        with self._condition:
            self._stopping = True
            owed = self._owed
            if owed and owed.due > time.monotonic() and not self.problem:
                owed.reason = "the service is stopping"
            self._condition.notify()

    def give_up(self) -> None:
        """Stop trying, and leave a record of what is still owed. May wait for the disk."""
        with self._condition:
            self._closed = True
            self._condition.notify()
        if self.owes and not self.owes_from_record:
            with suppress(OSError):
                self._owed_records.add(self.actuator)

    def join(self) -> None:
        self._thread.join()

    def _owe(self, owed: _Owed) -> None:
        with self._condition:
            self._owed = owed
            self._condition.notify()

    def _send(self, value: float) -> float:
        """The one place where a value goes to a device. Gives it as the wire carried it."""
        carried = self._driver.write(self.actuator.name, value)
        if self._listener:
            self._listener.input_changed(self.actuator.name, carried)
        return carried

    def _send_safe_as_asked(self) -> float | DeviceError:
        owed = self._owed
        read_back = owed.read_back if owed else ReadBack(self.actuator, self._driver, None)
        try:
            carried = read_back.sent = self._send(self.actuator.safe)
        except DeviceError as error:
            self._owe(_Owed(read_back, _AT_ONCE, "the controller asked for it"))
            return error
        needs_checking = owed is not None or not self.actuator.acknowledges
        if needs_checking:
            self._owe(_Owed(read_back, _AT_ONCE, reason=""))
        return carried

    # The writer's own thread

    def _write_whenever_due(self) -> None:
        while self._wait_until_due():
            owed = self._owed
            if owed is None:
                self._remove_records()
                continue
            try:
                problem = self._write_and_read_back(owed)
            except Exception as error:  # whatever a driver does, this thread must go on
                problem = f"cannot be written: {error}"
            if problem:
                self._retry_later(owed, problem)
            else:
                self._mark_in_place(owed)

    def _wait_until_due(self) -> bool:
        """Until there is a safe value to write or a record to remove; False once closed."""
        with self._condition:
            while not self._closed:
                if self._owed:
                    due = self._owed.due
                elif self.records:
                    due = self._in_place_at + _KEEP_RECORD
                else:
                    due = math.inf
                has_work = due < math.inf
                left = due - time.monotonic()
                if left <= 0 or (self._stopping and has_work):
                    return True
                self._condition.wait(min(left, _KEEP_RECORD))
        return False

    def _write_and_read_back(self, owed: _Owed) -> str:
        """One attempt. Gives what stands in the way, if anything."""
        actuator, read_back = self.actuator, owed.read_back
        if read_back.confirms(wait=False):
            return ""
        if self._unlisted:
            read_back.require_plausible()
        with self._wire_lock:
            if owed is not self._owed:  # the controller has written since
                return ""
            first_attempt = read_back.sent is None
            read_back.sent = self._send(actuator.safe)
            if first_attempt and self._listener:
                event = {"name": actuator.name, "value": actuator.safe, "reason": owed.reason}
                self._listener.add_event("safe", event)
        return "" if read_back.confirms(wait=True) else read_back.problem

    def _mark_in_place(self, owed: _Owed) -> None:
        with self._condition:
            if owed is not self._owed:  # the controller has written since
                return
            self._owed, self.problem = None, ""
            self._in_place_at = time.monotonic()
        if owed.reason:
            rig, name, safe = self.actuator.rig, self.actuator.name, self.actuator.safe
            log.warning("%s: %s set to its safe value %g: %s", rig, name, safe, owed.reason)

    def _retry_later(self, owed: _Owed, problem: str) -> None:
        cleared_by_hand = owed.from_record and not any(map(os.path.exists, self.records))
        now = time.monotonic()
        with self._condition:
            if owed is not self._owed:  # the controller has written since
                return
            if cleared_by_hand:
                self._owed, self.problem = None, ""
                return
            self.problem = problem
            owed.due = now + owed.retry_after
            owed.retry_after = min(2 * owed.retry_after, _LONGEST_RETRY)
        if now - owed.logged_at > _LOG_EVERY:
            owed.logged_at = now
            log.error("%s: safe value of %s: %s", self.actuator.rig, self.actuator.name, problem)
        time.sleep(_FIRST_RETRY)  # the only pause while stopping, when all is due at once

    def _remove_records(self) -> None:
        with self._disk_lock:
            if self._owed is None:
                for record in self.records:
                    with suppress(OSError):  # at worst, the next start writes the safe value again
                        record.unlink()
                self.records = frozenset()
