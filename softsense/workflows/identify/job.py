"""What there is to identify, and the plant file that comes of it."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from drivers.logs.log import Log
from drivers.registry import DRIVERS
from estimators.arrays import Array
from estimators.identification.formulas import Tables
from plant_configs.schema.errors import InputError
from plant_configs.schema.loader import build_plant
from plant_configs.schema.tables import Plant
from softsense.workflows.identify.signals import Signal


@dataclass
class Job:
    log: Log
    inputs: list[Signal]
    outputs: list[Signal]
    method: str
    holdout: float
    period: float
    like: Plant | None
    name: str
    unmeasured: list[str] = field(default_factory=list)

    @property
    def names(self) -> tuple[list[str], list[str]]:
        return [s.name for s in self.inputs], [s.name for s in self.outputs]

    def split(self, rows: int, needed: int) -> int:
        """How many rows come before the held-out end."""
        if (split := round(rows * (1 - self.holdout))) < needed or 0 < rows - split < 3:
            raise InputError(
                f"{self.log.source}: too few rows: {split} to fit on and {rows - split} to "
                f"judge by, where this model needs {needed} and 3; log for longer, or lower --order"
            )
        return split

    def plant(self, tables: Tables) -> Plant:
        known = {s.name: s.description for s in self.inputs + self.outputs}
        for name in self.unmeasured if "states" in tables else ():
            tables["measurements"][name]["manual"] = True
        for table in ("inputs", "measurements", "outputs"):
            for name, entry in tables.get(table, {}).items():
                entry.update(known[name])
        if self.like:
            _borrow_wiring(tables, self.like, self.unmeasured)
        top = {"format": 1, "name": self.name, "title": f"{self.name} ({self.method})"}
        top["period"] = float(f"{self.period:.6g}")
        return build_plant(
            top | {k: v for k, v in tables.items() if v}, "the identified plant", drivers=DRIVERS
        )


def require_change(job: Job, which: list[Signal], values: Array) -> None:
    for signal, column in zip(which, values.T, strict=True):
        if np.ptp(column) <= 1e-12 * abs(column).max():
            raise InputError(
                f"{job.log.source}: too little excitation: {signal.name} does not change in the "
                "part that is fitted; leave it out, or lower --holdout"
            )


def _borrow_wiring(tables: Tables, like: Plant, unmeasured: Collection[str]) -> None:
    devices = tables["devices"] = {}
    for name, entry in tables.get("inputs", {}).items():
        if name in like.inputs:
            entry.update(
                like.inputs[name].model_dump(include={"min", "max", "unit"}, exclude_unset=True)
            )
    for label, device in like.devices.items():
        channels: dict[str, Any] = {}
        for name, channel in device.channels.items():
            if name in tables.get("inputs", {}):
                channels[name] = channel.model_dump(exclude_unset=True)
            elif name in tables["measurements"] and name not in unmeasured:
                channels[name] = channel.model_dump(
                    exclude_unset=True, exclude={"writable", "safe", "safe_after"}
                )
        if channels:
            devices[label] = device.model_dump(exclude_unset=True) | {"channels": channels}
