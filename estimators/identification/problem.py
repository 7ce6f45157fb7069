"""What there is to identify, and what comes of it."""

from dataclasses import dataclass, field

import numpy as np

from estimators.arrays import Array
from estimators.identification.plant_tables import Tables
from estimators.identification.signals import Signal
from estimators.identification.validation import Validation
from plant_configs.schema.errors import InputError

_FEWEST_HELD_OUT = 3  # rows; fewer have no variance worth the name
_ROUNDING = 1e-12  # of a signal's size; a smaller change is none


@dataclass(frozen=True)
class Problem:
    source: str
    """The log's name, for messages."""
    times: Array
    """Of the log's rows."""
    inputs: list[Signal]
    outputs: list[Signal]
    method: str
    holdout: float
    """The share at the end that is kept for validation."""
    period: float

    @property
    def input_names(self) -> list[str]:
        return [signal.name for signal in self.inputs]

    @property
    def output_names(self) -> list[str]:
        return [signal.name for signal in self.outputs]

    def split(self, rows: int, needed: int) -> tuple[slice, slice]:
        """The rows to fit on and those to validate on: the same, if nothing is held out."""
        fitted = round(rows * (1 - self.holdout))
        held_out = rows - fitted
        if fitted < needed or 0 < held_out < _FEWEST_HELD_OUT:
            raise InputError(
                f"{self.source}: too few rows: {fitted} to fit on and {held_out} to judge by, "
                f"where this model needs {needed} and {_FEWEST_HELD_OUT}; log for longer, or "
                "lower --order"
            )
        return slice(fitted), slice(fitted if self.holdout else 0, None)

    def require_change(self, names: list[str], columns: Array) -> None:
        for name, column in zip(names, columns.T, strict=True):
            if np.ptp(column) <= _ROUNDING * abs(column).max():
                raise InputError(
                    f"{self.source}: too little excitation: {name} does not change in the "
                    "part that is fitted; leave it out, or lower --holdout"
                )


@dataclass(frozen=True)
class Identified:
    tables: Tables
    """Of the model fitted to all rows."""
    validated_tables: Tables
    """Of the model that did not see the held-out rows."""
    columns: dict[str, Array]
    """The data, as the models saw it."""
    order: int
    gain: Array
    validation: dict[str, Validation]
    verdict: list[str]
    delay: int = 0
    """Steps before an input acts."""
    notes: list[str] = field(default_factory=list)
    poles: list[complex] = field(default_factory=list)
    """The slowest first."""
    singular_values: list[float] = field(default_factory=list)
    polynomials: list[dict[str, list[float]]] = field(default_factory=list)
