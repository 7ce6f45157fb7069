"""The first release kept no owed records: what it owed shows only as a journal's last `write`."""

import logging
from collections.abc import Iterator
from contextlib import suppress

from plant_configs.schema.errors import InputError
from service.journal.errors import JournalError
from service.journal.reader import JournalReader
from service.loop.safe_values.actuators import Actuator, actuators_of
from service.loop.safe_values.owed_records import OwedRecords

log = logging.getLogger(__name__)


def import_from_journals(owed_records: OwedRecords) -> None:
    """Once for each data folder, or until all of its journals could be read."""
    marker = owed_records.folder / ".journals-imported"
    with suppress(OSError):
        if marker.exists():
            return
    all_were_read = True
    for path in sorted(owed_records.folder.parent.glob("*.sqlite")):
        try:
            for actuator in _left_on(JournalReader(path)):
                owed_records.add(actuator)
        except InputError:
            continue  # not a journal of this format
        except (JournalError, OSError, ValueError, KeyError) as error:
            log.warning("%s: cannot tell whether it left an input on: %s", path.name, error)
            all_were_read = False
    if all_were_read:
        with suppress(OSError):
            owed_records.folder.mkdir(exist_ok=True)
            marker.touch()


def _left_on(journal: JournalReader) -> Iterator[Actuator]:
    """Each as the newest plant file that could write it describes it."""
    last_written: dict[str, float] = {}
    for event in journal.input_events():
        if event.kind == "safe":
            last_written.pop(event.detail["name"], None)
        else:
            last_written[event.detail["name"]] = event.detail["value"]
    plants = journal.plants_newest_first()
    while last_written and (plant := next(plants, None)):
        for actuator in actuators_of(plant):
            value = last_written.pop(actuator.name, None)
            if value is not None and value != actuator.safe:
                yield actuator
