"""A plant's equations as CasADi functions of the augmented state `x` and the inputs `u`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.model.operations import SYMBOLS, usual_size, with_regularised_roots
from estimators.model.switches import SWITCHING, Switch, SwitchFinder
from estimators.model.symbols import Symbol, column, function, named_symbols
from plant_configs.schema.expressions import Algebra, Expression
from plant_configs.schema.tables import Plant, initial_sd

_SD_FLOOR = 1e-15  # of a state's size: about the rounding of a float


class Switched(NamedTuple):
    """Rates that jump as the state moves, in the forms that `switches` explains."""

    held: Symbol
    smoothed: Symbol
    switches: list[Switch]


class Equations(NamedTuple):
    motions: Symbol
    """The rates, per second, or the next values."""
    readings: Symbol
    outputs: Symbol
    switched: Switched | None


def equations(plant: Plant, symbols: Mapping[str, Symbol]) -> Equations:
    """`symbols` stands for every state and input, and for the parameters that are not constant."""
    constants = {name: ca.SX(parameter.value) for name, parameter in plant.parameters.items()}
    size_of = usual_size(plant, symbols)

    def stack(expressions: Iterable[Expression], algebra: Algebra) -> Symbol:
        scope = plant.scope({**constants, **symbols}, algebra)
        return ca.SX(column(expression.evaluate(scope, algebra) for expression in expressions))

    def motions(algebra: Algebra) -> Symbol:
        per_time_unit = stack(plant.motions.values(), algebra)
        return per_time_unit if plant.discrete else per_time_unit / plant.seconds_per_unit

    def switched() -> Switched | None:
        finder = SwitchFinder(ca.SX(column(symbols[name] for name in plant.motions)))
        held = motions(finder.algebra(with_regularised_roots(lambda x: size_of(finder.exact(x)))))
        switches = [switch for switch in finder.found if ca.depends_on(held, switch.held)]
        if not switches:
            return None
        smoothed = column(switch.smoothed(size_of(switch.margin)) for switch in switches)
        as_held = column(switch.held for switch in switches)
        return Switched(held, ca.substitute(held, as_held, smoothed), switches)

    is_integrated = not plant.discrete and plant.integrator != "euler"
    return Equations(
        motions(with_regularised_roots(size_of)),
        stack(plant.sensor_equations.values(), SYMBOLS),
        stack((output.equals for output in plant.outputs.values()), SYMBOLS),
        switched() if is_integrated and plant.calls(*SWITCHING) else None,
    )


def jacobian(plant: Plant, f: Symbol, x: Symbol, forward: bool = False) -> Symbol:
    """In reverse mode, an undefined choice would spoil the slope even where it is not chosen."""
    return ca.jacobian(f, x, {"allow_reverse": not (forward or plant.calls("where"))})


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
    switched: Switched | None = None
    """In the symbols of `dynamics`."""

    @classmethod
    def of(cls, plant: Plant) -> Self:
        x, states = named_symbols(plant.estimated)
        u, inputs = named_symbols(plant.model_inputs)
        w, disturbed = named_symbols(disturbances(plant))
        f, h, g, switched = equations(plant, disturbed | states | inputs)

        # An estimated parameter fluctuates about its estimate, any other about its value.
        as_written = ca.SX(column(states.get(name, disturbed[name]) for name in disturbed))
        values = {name: plant.parameters[name].value for name in disturbed}
        centre = ca.SX(column(states.get(name, values[name]) for name in disturbed))
        constant = {name: symbol if plant.discrete else 0 for name, symbol in states.items()}

        def undisturbed(expression: Symbol) -> Symbol:
            return ca.substitute(expression, as_written, centre)

        def augmented(motions: Symbol) -> Symbol:
            motions = ca.substitute(motions, as_written, centre + w)
            moving = dict(zip(plant.motions, ca.vertsplit(motions), strict=False))
            return ca.SX(column((constant | moving).values()))

        h, g = undisturbed(h), undisturbed(g)
        if switched:
            switches = [switch.with_each(undisturbed) for switch in switched.switches]
            switched = Switched(augmented(switched.held), augmented(switched.smoothed), switches)
        return cls(
            plant,
            function("dynamics", [x, u, w], [augmented(f)]),
            function("measure", [x, u], [h, jacobian(plant, h, x)]),
            function("outputs", [x, u], [g, jacobian(plant, g, x)]),
            switched=switched,
        )

    def smoothed(self) -> Self:
        """With no jump in its rates."""
        if not self.switched:
            return self
        dynamics = function("dynamics", self.dynamics.sx_in(), [self.switched.smoothed])
        return replace(self, dynamics=dynamics, switched=None)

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
        """The delayed ones included."""
        plant = self.plant
        return np.array([plant.inputs[name].initial for name in plant.model_inputs.values()])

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
