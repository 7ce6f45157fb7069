"""Loading plant files, with the table of drivers that checks their `[devices]`."""

import os
from collections.abc import Sequence

from drivers.registry import DRIVERS
from plant_configs.schema.loader import read_plant, read_plants
from plant_configs.schema.overrides import Overrides
from plant_configs.schema.tables import Plant


def load_plant(source: str | os.PathLike[str], overrides: Overrides = ()) -> Plant:
    """Load a plant file by path, or a shipped one by name. Raises InputError."""
    return read_plant(source, overrides, drivers=DRIVERS)


def load_plants(sources: Sequence[str], overrides: Overrides) -> list[Plant]:
    return read_plants(sources, overrides, drivers=DRIVERS)
