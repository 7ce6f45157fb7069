"""One actuator's guard: every write passes it, and a thread of its own writes the safe value.

That thread waits for nothing but the wire: not for the rig's ticks, the journal or the disk.
"""

import logging
import math
import os
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from drivers.interface import DeviceError, Driver
from service.loop.mailbox import Mailbox
from service.loop.messages import Refused
from service.loop.safe_values.actuators import Actuator
from service.loop.safe_values.ledger import Ledger
from service.loop.safe_values.read_back import ReadBack

_FIRST_RETRY = 0.1  # seconds; doubled with each failure, unless the service is stopping
_LONGEST_RETRY = 2.0
_LOG_EVERY = 60.0  # seconds between log lines about one debt
_RECORD_LINGERS = 2.0  # seconds, so that on-off control does not wait for the disk at each edge

log = logging.getLogger(__name__)


@dataclass
class _Debt:
    read_back: ReadBack
    due: float
    """On the monotonic clock."""
    reason: str
    """Empty if the controller itself has asked for the safe value."""
    inherited: bool = False
    retry: float = _FIRST_RETRY
    logged_at: float = -math.inf


class Guard:
    """A `stray` is in no present plant file, so it is read before it is written."""

    def __init__(
        self,
        actuator: Actuator,
        driver: Driver,
        ledger: Ledger,
        mailbox: Mailbox | None = None,
        stray: bool = False,
    ) -> None:
        self.actuator, self._driver, self._ledger = actuator, driver, ledger
        self._mailbox, self._stray = mailbox or Mailbox(), stray
        # The locks are taken in this order. Only the first is ever held across the disk.
        self._recording, self._sending = threading.Lock(), threading.Lock()
        self._news = threading.Condition()
        self._debt: _Debt | None = None
        self._paid_at = -math.inf
        self._stopping = self._closed = False
        self._safe_begun_at = -math.inf
        self._safe_outcome: float | DeviceError = actuator.safe
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self.records: frozenset[Path] = frozenset()
        """The ledger's files that paying the debt removes."""
        self.overtaken_by = 0
        """The id of the newest command that holds the safe value."""
        self.problem = ""

    @property
    def owes(self) -> bool:
        return self._debt is not None

    @property
    def inherited(self) -> bool:
        """Such a debt is dropped if it cannot be paid and the user deletes its records."""
        debt = self._debt
        return debt is not None and debt.inherited

    @property
    def settled(self) -> bool:
        return not self.owes and not self.records

    def start(self) -> None:
        self._thread.start()

    def inherit(self, record: Path | None) -> None:
        """Before `start`: take over what a loop that has ended still owed. It is due at once."""
        self.records |= {record} if record else set()
        read_back = ReadBack(self.actuator, self._driver, None)
        self._owe(_Debt(read_back, 0, "it was still owed from before", inherited=bool(record)))

    def write(self, value: float, command_id: int) -> float:
        """Of any value but the safe one. Raises Refused, or DeviceError if it may have landed."""
        with self._recording:
            try:
                self.records |= {self._ledger.add(self.actuator)}
            except OSError as error:
                cause = f"not written, as {self._ledger.folder} cannot record it: {error}"
                raise Refused(503, cause) from None
            with self._sending:
                read_back = ReadBack(self.actuator, self._driver, value)
                with self._news:
                    if self._stopping:
                        raise Refused(503, "not written, as the service is stopping")
                    if command_id < self.overtaken_by:
                        raise Refused(503, "not written, as the safe value was asked for later")
                    due = time.monotonic() + self.actuator.channel.safe_after
                    self._owe(_Debt(read_back, due, "the controller went quiet"))
                carried = self._send(value)
                self.problem = ""
                return carried

    def write_safe(self) -> float:
        """For the controller. Raises DeviceError, and then goes on trying by itself."""
        asked_at = time.monotonic()
        with self._sending:
            if self._safe_begun_at <= asked_at:  # or else one write serves all who waited for it
                self._safe_begun_at = time.monotonic()
                debt = self._debt
                read_back = debt.read_back if debt else ReadBack(self.actuator, self._driver, None)
                try:
                    self._safe_outcome = read_back.sent = self._send(self.actuator.safe)
                    if debt or not self.actuator.acknowledges:
                        self._owe(_Debt(read_back, 0, ""))
                except DeviceError as error:
                    self._safe_outcome = error
                    self._owe(_Debt(read_back, 0, "the controller asked for it"))
            if isinstance(self._safe_outcome, DeviceError):
                raise DeviceError(self._safe_outcome)
            return self._safe_outcome

    def stop(self) -> None:
        """From now on the safe value is due, and no other is written."""
        with self._news:
            self._stopping = True
            if self._debt and self._debt.due > time.monotonic() and not self.problem:
                self._debt.reason = "the service is stopping"
            self._news.notify()

    def give_up(self) -> None:
        """Stop trying, and leave any debt in the ledger. May wait for the disk."""
        with self._news:
            self._closed = True
            self._news.notify()
        with suppress(OSError):
            if self.owes and not self.inherited:
                self._ledger.add(self.actuator)

    def join(self) -> None:
        self._thread.join()

    def _owe(self, debt: _Debt) -> None:
        with self._news:
            self._debt = debt
            self._news.notify()

    def _send(self, value: float) -> float:
        carried = self._driver.write(self.actuator.name, value)
        self._mailbox.input_changed(self.actuator.name, carried)
        return carried

    def _watch(self) -> None:
        while self._wait_until_due():
            debt = self._debt
            if debt is None:
                self._remove_records()
                continue
            try:
                problem = self._pay(debt)
            except Exception as error:  # whatever a driver does, this thread must go on
                problem = f"cannot be written: {error}"
            if problem:
                self._retry_later(debt, problem)
            else:
                self._mark_paid(debt)

    def _wait_until_due(self) -> bool:
        """Until there is a debt to pay or a record to remove; False once closed."""
        with self._news:
            while not self._closed:
                if self._debt:
                    due = self._debt.due
                else:
                    due = self._paid_at + _RECORD_LINGERS if self.records else math.inf
                left = due - time.monotonic()
                if left <= 0 or (self._stopping and due < math.inf):
                    return True
                self._news.wait(min(left, _RECORD_LINGERS))
        return False

    def _pay(self, debt: _Debt) -> str:
        """One attempt. Gives what stands in the way, if anything."""
        actuator, read_back = self.actuator, debt.read_back
        if read_back.confirms(wait=False):
            return ""
        if self._stray:
            read_back.require_plausible()
        with self._sending:
            if debt is not self._debt:  # the controller has written since
                return ""
            first_time = read_back.sent is None
            read_back.sent = self._send(actuator.safe)
            if first_time:
                event = {"name": actuator.name, "value": actuator.safe, "reason": debt.reason}
                self._mailbox.note("safe", event)
        return "" if read_back.confirms(wait=True) else read_back.objection

    def _mark_paid(self, debt: _Debt) -> None:
        with self._news:
            if debt is not self._debt:
                return
            self._debt, self._paid_at, self.problem = None, time.monotonic(), ""
        if debt.reason:
            rig, name, safe = self.actuator.rig, self.actuator.name, self.actuator.safe
            log.warning("%s: %s set to its safe value %g: %s", rig, name, safe, debt.reason)

    def _retry_later(self, debt: _Debt, problem: str) -> None:
        cleared_by_hand = debt.inherited and not any(map(os.path.exists, self.records))
        now = time.monotonic()
        with self._news:
            if debt is not self._debt:
                return
            if cleared_by_hand:
                self._debt, self.problem = None, ""
                return
            self.problem = problem
            debt.due, debt.retry = now + debt.retry, min(2 * debt.retry, _LONGEST_RETRY)
        if now - debt.logged_at > _LOG_EVERY:
            debt.logged_at = now
            log.error("%s: safe value of %s: %s", self.actuator.rig, self.actuator.name, problem)
        time.sleep(_FIRST_RETRY)

    def _remove_records(self) -> None:
        with self._recording:
            if self._debt is None:
                for record in self.records:
                    with suppress(OSError):  # at worst, the next start writes the safe value again
                        record.unlink()
                self.records = frozenset()
