"""A plant's equations as CasADi functions of the augmented state `x` and the inputs `u`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.model.operations import SYMBOLS, with_regularised_roots
from estimators.model.symbols import Symbol, column, function, named_symbols
from plant_configs.schema.expressions import Algebra, Expression
from plant_configs.schema.tables import Plant, initial_sd

_SD_FLOOR = 1e-15  # of a state's size: about the rounding of a float


def equations(plant: Plant, symbols: Mapping[str, Symbol]) -> tuple[Symbol, Symbol, Symbol]:
    """The plant's rates (per second) or next values, its expected readings and its outputs.

    `symbols` stands for every state and input, and for the parameters that are not constant.
    """
    constants = {name: ca.SX(parameter.value) for name, parameter in plant.parameters.items()}

    def stack(expressions: Iterable[Expression], algebra: Algebra) -> Symbol:
        scope = plant.scope({**constants, **symbols}, algebra)
        return ca.SX(column(expression.evaluate(scope, algebra) for expression in expressions))

    dynamics = stack(plant.motions.values(), with_regularised_roots(plant, symbols))
    return (
        dynamics if plant.discrete else dynamics / plant.seconds_per_unit,
        stack(plant.sensor_equations.values(), SYMBOLS),
        stack((output.equals for output in plant.outputs.values()), SYMBOLS),
    )


class Disturbance(NamedTuple):
    """A parameter that makes process noise."""

    fluctuation_sd: float
    value_sd: float
    """The uncertainty of its fixed value, if `parameter_noise` counts that."""


def disturbances(plant: Plant) -> dict[str, Disturbance]:
    found = {}
    for name, parameter in plant.parameters.items():
        uncertain = plant.estimator.parameter_noise and not parameter.estimate
        value_sd = (parameter.sd or 0.0) if uncertain else 0.0
        if parameter.fluctuation or value_sd:
            found[name] = Disturbance(parameter.fluctuation, value_sd)
    return found


@dataclass(frozen=True)
class Model:
    """`x` holds the states and then the estimated parameters. Time is in seconds."""

    plant: Plant
    dynamics: ca.Function
    """f: (x, u, w) -> dx/dt, or the next x; `w` is how far each of `disturbances` is off"""
    measure: ca.Function
    """h: (x, u) -> the expected readings, and their Jacobian H"""
    outputs: ca.Function
    """g: (x, u) -> the outputs, and their Jacobian G"""
    negligible_change: float = 0.0
    """A share of `typical_change` that an integrator may be off by, however small the sd."""

    @classmethod
    def of(cls, plant: Plant) -> Self:
        x, states = named_symbols(plant.estimated)
        u, inputs = named_symbols(plant.inputs)
        w, disturbed = named_symbols(disturbances(plant))
        f, h, g = equations(plant, disturbed | states | inputs)
        if disturbed:
            # An estimated parameter fluctuates about its estimate, any other about its value.
            as_written = ca.SX(column(states.get(name, disturbed[name]) for name in disturbed))
            values = {name: plant.parameters[name].value for name in disturbed}
            centre = ca.SX(column(states.get(name, values[name]) for name in disturbed))
            f = ca.substitute(f, as_written, centre + w)
            h, g = ca.substitute([h, g], [as_written], [centre])
        constant = {name: symbol if plant.discrete else 0 for name, symbol in states.items()}
        moving = dict(zip(plant.motions, ca.vertsplit(f), strict=False))
        augmented = ca.SX(column((constant | moving).values()))
        return cls(
            plant,
            function("dynamics", [x, u, w], [augmented]),
            function("measure", [x, u], [h, ca.jacobian(h, x)]),
            function("outputs", [x, u], [g, ca.jacobian(g, x)]),
        )

    @property
    def order(self) -> int:
        return len(self.plant.estimated)

    @property
    def initial(self) -> Array:
        return np.array([entry.initial for entry in self.plant.estimated.values()])

    @property
    def initial_sd(self) -> Array:
        return np.array([initial_sd(entry) for entry in self.plant.estimated.values()])

    @property
    def nominal_inputs(self) -> Array:
        return np.array([entry.initial for entry in self.plant.inputs.values()])

    @property
    def scale(self) -> Array:
        """A typical size of each state, for tolerances that do not depend on units."""
        size: Array = np.maximum(np.abs(self.initial), self.initial_sd)
        return np.where(size > 0, size, 1.0)

    @property
    def typical_change(self) -> Array:
        """Of each state. Unlike `scale` it is the same in K and in degC."""
        return np.where(self.initial_sd > 0, self.initial_sd, self.scale)

    @property
    def variance_floor(self) -> Array:
        """Too small to matter, but it keeps a covariance positive definite without noise."""
        return (_SD_FLOOR * self.scale) ** 2

    @property
    def bounds(self) -> tuple[Array, Array]:
        low, high = np.array([entry.bounds for entry in self.plant.estimated.values()]).T
        return low, high

    @property
    def disturbance_count(self) -> int:
        return int(self.dynamics.size1_in(2))

    @property
    def no_disturbance(self) -> Array:
        return np.zeros(self.disturbance_count)
