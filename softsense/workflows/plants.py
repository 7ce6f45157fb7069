"""Loading plant files, checked against the tables of drivers and of estimators."""

import os
from collections.abc import Sequence

from drivers.registry import DRIVERS
from estimators.filters.kinds import check_kind
from plant_configs.schema.loader import read_plant, read_plants
from plant_configs.schema.overrides import Overrides
from plant_configs.schema.tables import Plant


def load_plant(source: str | os.PathLike[str], overrides: Overrides = ()) -> Plant:
    """Load a plant file by path, or a shipped one by name. Raises InputError."""
    plant = read_plant(source, overrides, drivers=DRIVERS)
    check_kind(plant.estimator.kind, os.fspath(source))
    return plant


def load_plants(sources: Sequence[str], overrides: Overrides) -> list[Plant]:
    plants = read_plants(sources, overrides, drivers=DRIVERS)
    for source, plant in zip(sources, plants, strict=True):
        check_kind(plant.estimator.kind, source)
    return plants
