"""A plant's equations as CasADi functions of the augmented state `x` and the inputs `u`."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import casadi as ca
import numpy as np

from estimators.arrays import Array
from plant_configs.schema.expressions import STRICT_FLOATS, Algebra, Expression
from plant_configs.schema.tables import Plant, initial_sd

Symbol = Any
"""A CasADi matrix: SX, MX or DM."""

# A root is taken of no less than this. Below it the slope is zero, not infinite or NaN.
_ROOT_FLOOR = 1e-200
_STRAIGHT_BELOW = 1e-6


def _power(base: Symbol, exponent: Symbol) -> Symbol:
    whole = exponent == ca.floor(exponent)
    return ca.if_else(whole, base, ca.fmax(base, _ROOT_FLOOR)) ** exponent


def _divide(a: Symbol, b: Symbol) -> Symbol:
    """Multiplying is quicker; but a constant stays exact, as it may be a whole exponent."""
    return a * (1 / b) if b.is_constant() and not a.is_constant() else a / b


SYMBOLS: Algebra = {
    **STRICT_FLOATS,
    "number": ca.SX,
    "/": _divide,
    "**": _power,
    "sqrt": lambda x: ca.sqrt(ca.fmax(x, _ROOT_FLOOR)),
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
    **{name: getattr(ca, name) for name in ("exp", "log", "sin", "cos", "tanh")},
}


def column(entries: Iterable[Symbol]) -> Symbol:
    """A dense column, of height zero if need be."""
    return ca.densify(ca.vertcat(ca.DM(0, 1), *entries))


def function(name: str, arguments: list[Symbol], results: list[Symbol]) -> ca.Function:
    """A CasADi function that works out each repeated subexpression once."""
    return ca.Function(name, arguments, results, {"cse": True})


def equations(plant: Plant, symbols: Mapping[str, Symbol]) -> tuple[Symbol, Symbol, Symbol]:
    """The plant's `motions` (rates are per second), its expected readings and its outputs.

    `symbols` stands for every state and input, and for the parameters that are not constant.
    """
    constants = {name: ca.SX(parameter.value) for name, parameter in plant.parameters.items()}

    def stack(expressions: Iterable[Expression], algebra: Algebra) -> Symbol:
        scope = plant.scope({**constants, **symbols}, algebra)
        return ca.SX(column(expression.evaluate(scope, algebra) for expression in expressions))

    motions = stack(plant.motions.values(), _gentle_roots(plant, symbols))
    return (
        motions if plant.discrete else motions / plant.seconds_per_unit,
        stack(plant.sensor_equations.values(), SYMBOLS),
        stack((output.equals for output in plant.outputs.values()), SYMBOLS),
    )


def _gentle_roots(plant: Plant, symbols: Mapping[str, Symbol]) -> Algebra:
    """For rates: a root runs straight to zero over the last millionth of its usual argument.

    Its slope there is infinite, which no integrator survives when a tank runs empty.
    """
    vector = ca.vertcat(*symbols.values())
    start = plant.initial_values()
    shifted = start | {name: s.initial + initial_sd(s) for name, s in plant.states.items()}
    points = ca.DM([[point[name] for point in (start, shifted)] for name in symbols])

    def knee(argument: Symbol) -> float:
        usual = np.nan_to_num(ca.Function("usual", [vector], [argument])(points).full(), posinf=0)
        return _STRAIGHT_BELOW * (float(np.abs(usual).max()) or 1.0)

    def power(base: Symbol, exponent: Symbol) -> Symbol:
        if exponent.is_constant() and 0 < float(exponent) < 1:
            # Comparisons, unlike `fmax`, cost nothing to differentiate.
            curved = base > (end := knee(base))
            straight = ((base >= 0) - curved) * end ** (float(exponent) - 1)
            return ca.if_else(curved, base**exponent, 0) + straight * base
        return _power(base, exponent)

    return {**SYMBOLS, "**": power, "sqrt": lambda x: power(x, ca.SX(0.5))}


def named_symbols(names: Collection[str]) -> tuple[Symbol, dict[str, Symbol]]:
    """A column of fresh symbols, and its entries by name."""
    vector = ca.SX.sym("v", len(names))
    return vector, {name: vector[i] for i, name in enumerate(names)}


def disturbances(plant: Plant) -> dict[str, tuple[float, float]]:
    """The parameters that make process noise: the sd of their fluctuation, and of their value."""
    doubted = plant.estimator.parameter_noise
    spreads = {
        name: (p.fluctuation, (p.sd or 0.0) * (doubted and not p.estimate))
        for name, p in plant.parameters.items()
    }
    return {name: pair for name, pair in spreads.items() if any(pair)}


@dataclass(frozen=True)
class Model:
    """`x` holds the states and then the estimated parameters. Time is in seconds."""

    plant: Plant
    motion: ca.Function
    """(x, u, w) -> dx/dt, or the next x; `w` is how far each of `disturbances` is off"""
    measure: ca.Function
    """(x, u) -> expected readings, their Jacobian"""
    derive: ca.Function
    """(x, u) -> outputs, their Jacobian"""

    @classmethod
    def of(cls, plant: Plant) -> Self:
        x, states = named_symbols(plant.estimated)
        u, inputs = named_symbols(plant.inputs)
        w, disturbing = named_symbols(disturbances(plant))
        free = ca.SX(column(states.get(name, symbol) for name, symbol in disturbing.items()))
        motions, y, z = equations(plant, disturbing | states | inputs)
        # An estimated parameter fluctuates about its estimate, any other about its value.
        centre = ca.SX(column(states.get(n, plant.parameters[n].value) for n in disturbing))
        if disturbing:
            motions = ca.substitute(motions, free, centre + w)
            y, z = ca.substitute([y, z], [free], [centre])
        moving = dict(zip(plant.motions, ca.vertsplit(motions), strict=False))
        rest = {name: symbol if plant.discrete else 0 for name, symbol in states.items()}
        return cls(
            plant,
            function("motion", [x, u, w], [ca.SX(column((rest | moving).values()))]),
            function("measure", [x, u], [y, ca.jacobian(y, x)]),
            function("derive", [x, u], [z, ca.jacobian(z, x)]),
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
    def spread(self) -> Array:
        """A typical change of each state. Unlike `scale` it is the same in K and in degC."""
        return np.where(self.initial_sd > 0, self.initial_sd, self.scale)

    @property
    def variance_floor(self) -> Array:
        """Too small to matter, but it keeps a covariance positive definite without noise."""
        return (1e-15 * self.scale) ** 2

    @property
    def bounds(self) -> tuple[Array, Array]:
        low, high = np.array([entry.bounds for entry in self.plant.estimated.values()]).T
        return low, high

    @property
    def calm(self) -> Array:
        """No disturbance."""
        return np.zeros(self.motion.size1_in(2))
