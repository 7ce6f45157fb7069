"""A plant's noise. Its variances are an argument of the step, so tuning rebuilds nothing."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.model.equations import disturbances
from estimators.model.symbols import Symbol
from plant_configs.schema.estimator_settings import Covariance
from plant_configs.schema.tables import Plant


def correlation(block: Covariance | None, names: Collection[str]) -> Array:
    """Among `names`; those that the block leaves out are independent."""
    matrix = np.eye(len(names))
    if block:
        ours = np.flatnonzero([name in block.names for name in names])
        theirs = np.array([block.names.index(name) for name in names if name in block.names], int)
        matrix[np.ix_(ours, ours)] = np.array(block.correlation)[np.ix_(theirs, theirs)]
    return matrix


def noise_variances(plant: Plant) -> Array:
    """The plant file's, in the order that `Noise.of` takes."""
    trust, disturbed = plant.estimator.trust, disturbances(plant).values()
    states = [entry.noise**2 / plant.seconds_per_unit / trust for entry in plant.estimated.values()]
    sensors = [sensor.noise**2 for sensor in plant.measurements.values()]
    fluctuations = [each.fluctuation_sd**2 / trust for each in disturbed]
    parameter_errors = [each.value_sd**2 / trust for each in disturbed]
    return np.array([*states, *sensors, *fluctuations, *parameter_errors])


def measurement_covariance(plant: Plant, variances: Array) -> Array:
    """R, from `noise_variances`."""
    sd = np.sqrt(variances[len(plant.estimated) :][: len(plant.measurements)])
    R: Array = correlation(plant.covariance.measurements, plant.measurements) * np.outer(sd, sd)
    return R


@dataclass(frozen=True)
class Noise:
    """Covariances, as symbols or numbers."""

    process: Symbol
    """W: the intensity of the white noise on the states, per second."""
    measurement: Symbol
    """R."""
    disturbances: Symbol
    """Each is held for one period."""

    @classmethod
    def of(cls, plant: Plant, variances: Symbol = None) -> Self:
        """With the plant file's correlations; and its variances, unless others are given."""
        if variances is None:
            variances = ca.DM(noise_variances(plant))
        disturbed, blocks = disturbances(plant), plant.covariance
        correlations = [
            correlation(blocks.process, plant.estimated),
            correlation(blocks.measurements, plant.measurements),
            correlation(None, disturbed),
            correlation(blocks.parameters, disturbed),
        ]
        edges = np.cumsum([0, *map(len, correlations)]).tolist()
        process, measurement, fluctuations, parameter_errors = map(
            _covariance, ca.vertsplit(variances, edges), correlations
        )
        return cls(process, measurement, fluctuations + parameter_errors)


def _covariance(variances: Symbol, correlations: Array) -> Symbol:
    if len(correlations) == 0:
        return ca.DM(0, 0)
    independent = np.count_nonzero(correlations) == len(correlations)
    if independent:
        return ca.diag(variances)
    sd = ca.diag(ca.sqrt(variances))
    return sd @ ca.sparsify(ca.DM(correlations)) @ sd
