"""All inputs together: take over what is owed at a start, and switch everything off at a stop."""

import logging
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from drivers.wiring import Wiring
from plant_configs.schema.tables import Plant
from service.loop.safe_values.actuators import Actuator, actuators_of
from service.loop.safe_values.changed_wiring import conflict, successor
from service.loop.safe_values.owed_records import OwedRecords, read_record
from service.loop.safe_values.writer import Listener, SafeValueWriter

GRACE = 10.0
"""Seconds for which a safe value is tried at a stop, beyond its device's startup and time-out."""
_CLOSING = 1.0  # seconds to wait for the wire and the disk after giving up
_LOOK_EVERY = 0.02  # seconds; short, as a stop waits for it

log = logging.getLogger(__name__)


class SafeValues:
    """A writer for each writable input, and one for each record that no present input covers.

    What the records hold is written at once; with no `plants`, it is written as recorded.
    `wiring` is that of the rigs that poll, if any do. Other ports are opened and closed here.
    """

    def __init__(
        self,
        plants: Sequence[Plant],
        owed_records: OwedRecords,
        wiring: Wiring | None = None,
        listeners: Mapping[str, Listener] | None = None,
    ) -> None:
        self._plants, self._owed_records = plants, owed_records
        self._spare_wiring = Wiring()
        self._wiring = wiring or self._spare_wiring
        self.by_rig: dict[str, dict[str, SafeValueWriter]] = {plant.name: {} for plant in plants}
        self._listed: list[SafeValueWriter] = []
        self._unlisted: list[SafeValueWriter] = []  # for inputs that no plant file has any more
        self._withheld: dict[Path, str] = {}  # records that are not acted on, and why

        for plant in plants:
            listener = listeners[plant.name] if listeners else None
            for actuator in actuators_of(plant):
                driver = self._wiring.driver(actuator.device)
                writer = SafeValueWriter(actuator, driver, owed_records, listener)
                self.by_rig[plant.name][actuator.name] = writer
                self._listed.append(writer)
        try:
            for record in owed_records.records():
                self._take_over(record)
        except OSError as error:
            self._withheld[owed_records.folder] = f"what is owed cannot be read: {error.strerror}"
        for writer in self._writers:
            writer.start()
        for record, problem in self._withheld.items():
            log.error("%s", _with_cure(problem, record))

    def overdue(self) -> list[str]:
        """A sentence for each safe value that is due and not known to be in place."""
        failing = [_describe(writer) for writer in self._writers if writer.problem]
        return failing + self._describe_withheld()

    def release_spare_ports(self) -> None:
        if self._unlisted and all(writer.finished for writer in self._unlisted):
            finished, self._unlisted = self._unlisted, []
            threading.Thread(target=self._close, args=[finished], daemon=True).start()

    def switch_off(self, grace: float, meanwhile: Callable[[], object] = lambda: None) -> list[str]:
        """Write all that is owed, and end. Gives a sentence for each safe value that is left."""
        writers = self._writers
        for writer in writers:
            writer.stop()
        attempts = [writer.actuator.longest_attempt for writer in writers if writer.owes]
        deadline = time.monotonic() + grace + max(attempts, default=0)
        while not all(writer.finished for writer in writers) and time.monotonic() < deadline:
            meanwhile()
            time.sleep(_LOOK_EVERY)
        closing = threading.Thread(target=self._close, args=[writers], daemon=True)
        closing.start()
        closing.join(_CLOSING)
        left = [_describe(writer) for writer in writers if writer.owes]
        return left + self._describe_withheld()

    @property
    def _writers(self) -> list[SafeValueWriter]:
        return self._listed + self._unlisted

    def _close(self, writers: list[SafeValueWriter]) -> None:
        for writer in writers:
            writer.give_up()
        for writer in writers:
            writer.join()
        self._spare_wiring.close()

    def _take_over(self, record: Path) -> None:
        for writer in self._listed:
            if writer.actuator.file_name == record.name:  # nothing about the input has changed
                writer.take_over(record)
                return
        old = read_record(record)
        if old is None:
            self._withheld[record] = "a safe value is owed, but its record cannot be read"
            return
        in_its_place = successor(old, (writer.actuator for writer in self._listed))
        if in_its_place:
            self.by_rig[in_its_place.rig][in_its_place.name].take_over(record)
            return

        same_name = self.by_rig.get(old.rig, {}).get(old.name)
        if same_name and not same_name.owes:  # perhaps the same device, on another port
            same_name.take_over(None)
        cause = conflict(old, self._plants) if self._plants else old.conflict
        if cause != old.conflict:
            with suppress(OSError):  # for a later start that has no plant file to go by
                self._owed_records.store(record, old.changed(conflict=cause))
        if cause:
            self._withheld[record] = old.describe_owed(f"not written, as {cause}")
        else:
            self._add_unlisted(old, record)

    def _add_unlisted(self, actuator: Actuator, record: Path) -> None:
        polled = {device.wire for plant in self._plants for device in plant.devices.values()}
        wiring = self._wiring if actuator.device.wire in polled else self._spare_wiring
        driver = wiring.driver(actuator.device)
        writer = SafeValueWriter(actuator, driver, self._owed_records, unlisted=True)
        writer.take_over(record)
        self._unlisted.append(writer)

    def _describe_withheld(self) -> list[str]:
        return [
            _with_cure(problem, record)
            for record, problem in self._withheld.items()
            if os.path.exists(record)
        ]


def log_not_switched_off(still_owed: Sequence[str]) -> None:
    for sentence in still_owed:
        log.critical("NOT SWITCHED OFF: %s", sentence)


def _describe(writer: SafeValueWriter) -> str:
    sentence = writer.actuator.describe_owed(writer.problem or "its device has not answered")
    return _with_cure(sentence, *writer.records) if writer.owes_from_record else sentence


def _with_cure(sentence: str, *records: Path) -> str:
    return f"{sentence}; once it is safe, delete {' and '.join(map(str, records))}"
