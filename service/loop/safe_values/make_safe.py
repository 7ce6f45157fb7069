"""Writing the safe values that a data folder says are owed, with no service and no plant file."""

import os
from contextlib import ExitStack, suppress
from pathlib import Path

from plant_configs.schema.errors import InputError
from service.data_folder import claim_folder
from service.loop.safe_values.guards import GRACE, Guards, sound_the_alarm
from service.loop.safe_values.ledger import Ledger
from service.loop.safe_values.ledger_migration import import_from_journals


def make_safe(data_dir: str | os.PathLike[str] = "softsense-data") -> list[str]:
    """Write what a killed service still owed. Gives a sentence for each safe value that is left.

    Raises InputError if the folder does not exist, or a service is using it.
    """
    folder = Path(data_dir)
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder; give the service's --data-dir")
    with ExitStack() as cleanup:
        with suppress(OSError):  # a folder that has turned read-only must not keep a heater on
            cleanup.callback(claim_folder(folder).release)
        ledger = Ledger(folder)
        import_from_journals(ledger)
        debts = Guards([], ledger).switch_off(GRACE)
    sound_the_alarm(debts)
    return debts
