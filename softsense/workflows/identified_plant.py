"""A whole plant from the tables of an identified model: its units, and its devices."""

from collections.abc import Collection
from copy import deepcopy
from typing import Any

from drivers.registry import DRIVERS
from estimators.identification.plant_tables import Tables, written_period
from estimators.identification.problem import Problem
from plant_configs.schema.loader import build_plant
from plant_configs.schema.tables import Plant
from softsense.workflows.log_signals import Descriptions


def identified_plant(
    tables: Tables,
    problem: Problem,
    name: str,
    descriptions: Descriptions,
    unmeasured: Collection[str],
    like: Plant | None,
) -> Plant:
    tables = deepcopy(tables)
    if "states" in tables:  # a static model's outputs are no measurements in the first place
        for output in unmeasured:
            tables["measurements"][output]["manual"] = True
    for table in ("inputs", "measurements", "outputs"):
        for signal, entry in tables.get(table, {}).items():
            entry.update(descriptions[signal])
    if like:
        _borrow_wiring(tables, like, unmeasured)
    top_level = {
        "format": 1,
        "name": name,
        "title": f"{name} ({problem.method})",
        "period": written_period(problem.period),
    }
    filled = {key: table for key, table in tables.items() if table}
    return build_plant(top_level | filled, "the identified plant", drivers=DRIVERS)


def _borrow_wiring(tables: Tables, like: Plant, unmeasured: Collection[str]) -> None:
    inputs = tables.get("inputs", {})
    for name in inputs.keys() & like.inputs.keys():
        limits = like.inputs[name].model_dump(include={"min", "max", "unit"}, exclude_unset=True)
        inputs[name].update(limits)
    devices = tables["devices"] = {}
    for label, device in like.devices.items():
        channels: dict[str, Any] = {}
        for name, channel in device.channels.items():
            if name in inputs:
                channels[name] = channel.model_dump(exclude_unset=True)
            elif name in tables["measurements"] and name not in unmeasured:
                channels[name] = channel.model_dump(
                    exclude_unset=True, exclude={"writable", "safe", "safe_after"}
                )
        if channels:
            devices[label] = device.model_dump(exclude_unset=True) | {"channels": channels}
