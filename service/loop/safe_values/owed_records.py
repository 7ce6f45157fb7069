"""The safe values that are owed: a small file for each, on the disk before the input is written.

They are apart from the journal, so that neither a damaged journal nor a renamed rig cancels one.
"""

import json
import os
from contextlib import suppress
from pathlib import Path

from drivers.registry import DRIVERS
from service.loop.safe_values.actuators import Actuator

_MAX_RECORD = 65_536  # bytes; a real one has a few hundred


class OwedRecords:
    def __init__(self, data_dir: Path) -> None:
        self.folder = data_dir / "owed"

    def add(self, actuator: Actuator) -> Path:
        """On return the record would survive a power cut. Raises OSError."""
        record = self.folder / actuator.file_name
        if not record.exists():
            self.store(record, actuator)
        return record

    def store(self, record: Path, actuator: Actuator) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = record.with_suffix(".draft")
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(actuator.to_json())
                file.flush()
                os.fsync(file.fileno())
            draft.replace(record)
        finally:
            draft.unlink(missing_ok=True)
        _sync_folder(self.folder)
        _sync_folder(self.folder.parent)

    def records(self) -> list[Path]:
        """Raises OSError if the folder is there but cannot be listed."""
        try:
            return sorted(path for path in self.folder.iterdir() if path.suffix == ".json")
        except (FileNotFoundError, NotADirectoryError):
            return []


def read_record(record: Path) -> Actuator | None:
    """None for one that is damaged, or in a later format."""
    try:
        with record.open("rb") as file:
            actuator = Actuator.model_validate(json.loads(file.read(_MAX_RECORD)), context=DRIVERS)
    except (OSError, ValueError, RecursionError):
        return None
    has_only_its_channel = list(actuator.device.channels) == [actuator.name]
    safe_is_in_range = actuator.min <= actuator.safe <= actuator.max
    if has_only_its_channel and actuator.channel.writable and safe_is_in_range:
        return actuator
    return None


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows cannot open a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
