"""Making the values of a table into parameters, so that a fit can shape it."""

from collections.abc import Sequence
from typing import Any

from plant_configs.schema.errors import InputError
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant


def with_tables_freed(plant: Plant, free: Sequence[str]) -> tuple[Plant, list[str]]:
    """Each table among `free` gives way to the parameters in it.

    Its numbers become parameters first: `NAME_1` and so on, or in two variables `NAME_1_1`.
    """
    changes: dict[str, Any] = {}
    names = []
    for name in free:
        table = plant.tables.get(name)
        if table is None:
            names.append(name)
            continue
        for place, entry in enumerate(table.entries):
            if entry.number is None:
                names += sorted(entry.names)
                continue
            indices = divmod(place, len(table.y)) if table.y else (place,)
            point = "_".join([name, *(str(index + 1) for index in indices)])
            if point in plant.parameters:
                raise InputError(f"--free {name}: needs the name {point!r}, which is taken")
            key = ".".join(["tables", name, "rows" if table.y else "values", *map(str, indices)])
            changes |= {key: point, f"parameters.{point}.value": entry.number}
            names.append(point)
    return overridden(plant, changes) if changes else plant, list(dict.fromkeys(names))
