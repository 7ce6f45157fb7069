"""`softsense make-safe`: switch off what a data folder says is owed, with no plant file."""

import os
from contextlib import ExitStack, suppress
from pathlib import Path

from plant_configs.schema.errors import InputError
from service.data_folder import claim_folder
from service.loop.safe_values.owed_in_old_journals import import_from_journals
from service.loop.safe_values.owed_records import OwedRecords
from service.loop.safe_values.start_and_stop import GRACE, SafeValues, log_not_switched_off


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
        owed_records = OwedRecords(folder)
        import_from_journals(owed_records)
        still_owed = SafeValues([], owed_records).switch_off(GRACE)
    log_not_switched_off(still_owed)
    return still_owed
