"""A data folder from before the ledger has its debts only in the journals: a last `write`."""

import json
import logging
from collections.abc import Iterator
from contextlib import suppress

from drivers.registry import DRIVERS
from plant_configs.schema.errors import InputError
from plant_configs.schema.loader import build_plant
from service.journal.reader import JournalError, JournalReader
from service.loop.safe_values.actuators import Actuator, actuators_of
from service.loop.safe_values.ledger import Ledger

log = logging.getLogger(__name__)


def import_from_journals(ledger: Ledger) -> None:
    """Once for each data folder, or until all of its journals could be read."""
    marker = ledger.folder / ".journals-imported"
    complete = True
    with suppress(OSError):
        if marker.exists():
            return
    for path in sorted(ledger.folder.parent.glob("*.sqlite")):
        try:
            for actuator in _left_on(JournalReader(path)):
                ledger.add(actuator)
        except InputError:
            continue  # not a journal of this format
        except (JournalError, OSError, ValueError, KeyError) as error:
            log.warning("%s: cannot tell whether it left an input on: %s", path.name, error)
            complete = False
    if complete:
        with suppress(OSError):
            ledger.folder.mkdir(exist_ok=True)
            marker.touch()


def _left_on(journal: JournalReader) -> Iterator[Actuator]:
    last_written: dict[str, float] = {}
    for event in journal.events_where("kind IN ('write', 'safe') ORDER BY id"):
        last_written[event.detail["name"]] = event.detail["value"]
        if event.kind == "safe":
            del last_written[event.detail["name"]]
    for (text,) in journal.query("SELECT plant FROM runs ORDER BY id DESC"):
        if not last_written:
            return
        for actuator in actuators_of(
            build_plant(json.loads(text), journal.path.name, drivers=DRIVERS)
        ):
            if last_written.pop(actuator.name, actuator.safe) != actuator.safe:
                yield actuator
