"""All the guards of one process: one for each writable input, and one for each inherited debt."""

import logging
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from drivers.wiring import Wiring
from plant_configs.schema.tables import Plant
from service.loop.mailbox import Mailbox
from service.loop.safe_values.actuators import Actuator, actuators_of
from service.loop.safe_values.guard import Guard
from service.loop.safe_values.ledger import Ledger, read_record
from service.loop.safe_values.rewiring import conflict, successor

GRACE = 10.0
"""Seconds for which a safe value is tried at a stop, beyond its device's startup and time-out."""
_CLOSING = 1.0  # seconds to wait for the wire and the disk after giving up
_LOOK_EVERY = 0.02

log = logging.getLogger(__name__)


class Guards:
    """What the ledger holds is written at once. With no `plants`, it is written as recorded.

    `wiring` is that of the rigs that poll, if any do. Other ports are opened and closed here.
    """

    def __init__(
        self,
        plants: Sequence[Plant],
        ledger: Ledger,
        wiring: Wiring | None = None,
        mailboxes: Mapping[str, Mailbox] | None = None,
    ) -> None:
        self._plants, self._ledger = plants, ledger
        self._spare_wiring = Wiring()
        self._wiring = wiring or self._spare_wiring
        self.by_rig = {
            plant.name: {
                actuator.name: Guard(
                    actuator,
                    self._wiring.driver(actuator.device),
                    ledger,
                    mailboxes[plant.name] if mailboxes else None,
                )
                for actuator in actuators_of(plant)
            }
            for plant in plants
        }
        self._present = [guard for rig in self.by_rig.values() for guard in rig.values()]
        self._strays: list[Guard] = []
        self._withheld: dict[Path, str] = {}
        try:
            for record in ledger.records():
                self._inherit(record)
        except OSError as error:
            self._withheld[ledger.folder] = f"what is owed cannot be read: {error.strerror}"
        for guard in self._all:
            guard.start()
        for record, debt in self._withheld.items():
            log.error("%s", _with_cure(debt, record))

    def overdue(self) -> list[str]:
        """A sentence for each safe value that is due and not known to be in place."""
        failing = [_describe(guard) for guard in self._all if guard.problem]
        return failing + self._withheld_debts()

    def release_spare_ports(self) -> None:
        if self._strays and all(guard.settled for guard in self._strays):
            strays, self._strays = self._strays, []
            threading.Thread(target=self._close, args=[strays], daemon=True).start()

    def switch_off(self, grace: float, meanwhile: Callable[[], object] = lambda: None) -> list[str]:
        """Write all that is owed, and end. Gives a sentence for each debt that remains."""
        for guard in self._all:
            guard.stop()
        devices = [guard.actuator.device for guard in self._all if guard.owes]
        one_attempt = max((getattr(d, "startup", 0) + d.timeout for d in devices), default=0)
        deadline = time.monotonic() + grace + one_attempt
        while not all(guard.settled for guard in self._all) and time.monotonic() < deadline:
            meanwhile()
            time.sleep(_LOOK_EVERY)
        closing = threading.Thread(target=self._close, args=[self._all], daemon=True)
        closing.start()
        closing.join(_CLOSING)
        return [_describe(guard) for guard in self._all if guard.owes] + self._withheld_debts()

    @property
    def _all(self) -> list[Guard]:
        return self._present + self._strays

    def _close(self, guards: list[Guard]) -> None:
        for guard in guards:
            guard.give_up()
        for guard in guards:
            guard.join()
        self._spare_wiring.close()

    def _inherit(self, record: Path) -> None:
        for guard in self._present:
            if guard.actuator.file_name == record.name:
                guard.inherit(record)
                return
        old = read_record(record)
        if old is None:
            self._withheld[record] = "a safe value is owed, but its record cannot be read"
            return
        heir = successor(old, (guard.actuator for guard in self._present))
        namesake = self.by_rig.get(old.rig, {}).get(old.name)
        if heir:
            self.by_rig[heir.rig][heir.name].inherit(record)
            return
        if namesake and not namesake.owes:  # perhaps the same device, on another port
            namesake.inherit(None)
        cause = conflict(old, self._plants) if self._plants else old.conflict
        if cause != old.conflict:
            with suppress(OSError):  # for a later start that has no plant file to go by
                self._ledger.store(record, old.changed(conflict=cause))
        if cause:
            self._withheld[record] = old.describe_debt(f"not written, as {cause}")
        else:
            self._strays.append(self._stray(old, record))

    def _stray(self, actuator: Actuator, record: Path) -> Guard:
        polled = {device.wire for plant in self._plants for device in plant.devices.values()}
        wiring = self._wiring if actuator.device.wire in polled else self._spare_wiring
        guard = Guard(actuator, wiring.driver(actuator.device), self._ledger, stray=True)
        guard.inherit(record)
        return guard

    def _withheld_debts(self) -> list[str]:
        withheld = self._withheld.items()
        return [_with_cure(debt, record) for record, debt in withheld if os.path.exists(record)]


def sound_the_alarm(debts: Sequence[str]) -> None:
    for debt in debts:
        log.critical("NOT SWITCHED OFF: %s", debt)


def _describe(guard: Guard) -> str:
    debt = guard.actuator.describe_debt(guard.problem or "its device has not answered")
    return _with_cure(debt, *guard.records) if guard.inherited else debt


def _with_cure(debt: str, *records: Path) -> str:
    return f"{debt}; once it is safe, delete {' and '.join(map(str, records))}"
