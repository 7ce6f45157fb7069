"""A plant's noise. Its sizes are an argument of the compiled step, so tuning rebuilds nothing."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.model.equations import Symbol, disturbances
from plant_configs.schema.estimator_settings import Covariance
from plant_configs.schema.tables import Plant


def correlation(block: Covariance | None, names: Collection[str]) -> Array:
    """Among `names`; those that the block leaves out are independent."""
    matrix = np.eye(len(names))
    if block:
        shared = [(i, block.names.index(n)) for i, n in enumerate(names) if n in block.names]
        ours, theirs = np.array(shared, int).reshape(-1, 2).T
        matrix[np.ix_(ours, ours)] = np.array(block.correlation)[np.ix_(theirs, theirs)]
    return matrix


def noise_sizes(plant: Plant) -> Array:
    """The variances that `Noise.of` takes."""
    trust, spreads = plant.estimator.trust, disturbances(plant).values()
    return np.array(
        [
            *(
                entry.noise**2 / plant.seconds_per_unit / trust
                for entry in plant.estimated.values()
            ),
            *(sensor.noise**2 for sensor in plant.measurements.values()),
            *(pair[part] ** 2 / trust for part in (0, 1) for pair in spreads),
        ]
    )


@dataclass(frozen=True)
class Noise:
    """Covariances, as symbols or numbers."""

    wander: Symbol
    """What the states gain per second."""
    sensors: Symbol
    disturbances: Symbol
    """Each is held for one period."""

    @classmethod
    def of(cls, plant: Plant, sizes: Symbol) -> Self:
        disturbing, blocks = disturbances(plant), plant.covariance
        groups: list[tuple[Covariance | None, Collection[str]]] = [
            (blocks.process, plant.estimated),
            (blocks.measurements, plant.measurements),
            (None, disturbing),
            (blocks.parameters, disturbing),
        ]
        edges = np.cumsum([0, *(len(names) for _, names in groups)]).tolist()
        wander, sensors, fluctuation, doubt = (
            _covariance(variances, correlation(*group))
            for variances, group in zip(ca.vertsplit(sizes, edges), groups, strict=True)
        )
        return cls(wander, sensors, fluctuation + doubt)


def _covariance(variances: Symbol, pattern: Array) -> Symbol:
    if np.count_nonzero(pattern) == len(pattern):
        return ca.diag(variances) if len(pattern) else ca.DM(0, 0)
    sd = ca.diag(ca.sqrt(variances))
    return sd @ ca.sparsify(ca.DM(pattern)) @ sd
