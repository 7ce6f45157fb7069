"""Many samples or estimates at once, a row for each, with their columns by name."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array, Mask
from estimators.runtime.records import STATUSES, Estimate, Layout, Status
from plant_configs.schema.tables import Plant


def split_samples(plant: Plant, samples: Array) -> tuple[Array, Array, Array]:
    """The times, the inputs and the readings, as views that may be written to."""
    first_reading = 1 + len(plant.inputs)
    return samples[:, 0], samples[:, 1:first_reading], samples[:, first_reading:]


@dataclass(frozen=True)
class EstimateTable:
    layout: Layout
    rows: Array

    def estimate(self, row: int) -> Estimate:
        return Estimate(self.layout, self.rows[row].tobytes())

    def part(self, name: str) -> Array:
        return self.rows[:, self.layout.estimate[name]]

    def value(self, name: str) -> Array:
        return self.part("value")[:, self.layout.names.index(name)]

    def sd(self, name: str) -> Array:
        return self.part("sd")[:, self.layout.names.index(name)]

    def has_status(self, status: Status) -> Mask:
        """By row and sensor."""
        return np.asarray(self.part("status") == STATUSES.index(status))

    def normalised_innovations(self) -> Array:
        """By row and sensor, in standard deviations; NaN where there is no reading."""
        return self.part("innovation") / self.part("innovation_sd")

    @property
    def log_likelihood(self) -> float:
        """Of all the readings that were fused."""
        return float(self.part("log_likelihood").sum())

    @property
    def resets(self) -> int:
        """How often the filter had started again by the last row."""
        return int(self.part("resets")[-1, 0])
