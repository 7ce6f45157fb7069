"""What the operators and functions of a plant file's expressions mean on symbols."""

from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np

from estimators.model.symbols import Symbol
from plant_configs.schema.expressions import ELEMENTARY, STRICT_FLOATS, Algebra
from plant_configs.schema.tables import Plant, initial_sd

_ROOT_FLOOR = 1e-200
"""A root is taken of no less than this. Below it the slope is zero, not infinite or NaN."""
_LINEAR_BELOW = 1e-6
"""The share of its usual argument below which a root in a rate is a straight line."""


def _power(base: Symbol, exponent: Symbol) -> Symbol:
    whole = exponent == ca.floor(exponent)
    return ca.if_else(whole, base, ca.fmax(base, _ROOT_FLOOR)) ** exponent


def _divide(a: Symbol, b: Symbol) -> Symbol:
    """Multiplying is quicker; but a constant stays exact, as it may be a whole exponent."""
    return a * (1 / b) if b.is_constant() and not a.is_constant() else a / b


def _atan2(y: Symbol, x: Symbol) -> Symbol:
    """At the origin it is 0, as in `math`, and has a finite slope."""
    return ca.atan2(y, x + ca.logic_and(x == 0, y == 0))


SYMBOLS: Algebra = {
    **STRICT_FLOATS,
    "number": ca.SX,
    "/": _divide,
    "**": _power,
    "sqrt": lambda x: ca.sqrt(ca.fmax(x, _ROOT_FLOOR)),
    "abs": ca.fabs,
    "atan2": _atan2,
    "where": lambda condition, if_true, if_false: ca.if_else(condition, if_true(), if_false()),
    "min": ca.fmin,
    "max": ca.fmax,
    **{name: getattr(ca, name) for name in (*ELEMENTARY, "sign", "floor")},
}


def usual_size(plant: Plant, symbols: Mapping[str, Symbol]) -> Callable[[Symbol], float]:
    """Of any expression in these symbols: the larger at the initial values and one sd above."""
    vector = ca.vertcat(*symbols.values())
    initial = plant.initial_values()
    initial |= {name: initial[each.input] for name, each in plant.delayed_inputs.items()}
    one_sd_up = {name: state.initial + initial_sd(state) for name, state in plant.states.items()}
    usual_points = ca.DM([[initial[name], one_sd_up.get(name, initial[name])] for name in symbols])

    def size(expression: Symbol) -> float:
        usual = ca.Function("usual", [vector], [expression])(usual_points).full()
        return float(np.abs(np.nan_to_num(usual, posinf=0)).max()) or 1.0

    return size


def with_regularised_roots(size_of: Callable[[Symbol], float]) -> Algebra:
    """For rates: a root runs straight to zero over the last millionth of its usual argument.

    Its slope at zero is infinite, which no integrator survives when a tank runs empty.
    """

    def power(base: Symbol, exponent: Symbol) -> Symbol:
        is_root = exponent.is_constant() and 0 < float(exponent) < 1
        if not is_root:
            return _power(base, exponent)
        # Comparisons, unlike `fmax`, cost nothing to differentiate.
        knee = _LINEAR_BELOW * size_of(base)
        on_curve = base > knee
        on_line = (base >= 0) - on_curve
        slope = on_line * knee ** (float(exponent) - 1)
        return ca.if_else(on_curve, base**exponent, 0) + slope * base

    return {**SYMBOLS, "**": power, "sqrt": lambda x: power(x, ca.SX(0.5))}
