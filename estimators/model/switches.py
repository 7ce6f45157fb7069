"""The places where a rate jumps as the state moves: `sign`, `floor`, and the condition of `where`.

No integrator of high order can cross a jump. Worse, friction at rest or a thermostat at its set
point drives the state back to the switch from both sides, so that it is crossed without end. So
rates are kept in two more forms: with each switch as a symbol, which `time_stepping` holds at its
mean over a step; and with each jump smoothed, for the solvers that choose their own steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import casadi as ca

from estimators.model.symbols import Symbol, any_of, column
from plant_configs.schema.expressions import Algebra

SWITCHING = ("sign", "floor", "where")
_SMOOTHED_OVER = 1e-5  # of a margin's usual size
_COMPARED_DEPTH = 8  # operations, in telling whether two margins are the same


@dataclass(frozen=True)
class Switch:
    """It is `high` while its `margin` is above zero, and `low` below."""

    margin: Symbol
    low: Symbol
    high: Symbol
    exact: Symbol
    """Its value at this very state."""
    spacing: float = math.inf
    """The margin at which a staircase has its next jump."""
    held: Symbol = field(default_factory=lambda: ca.SX.sym("switch"))

    def with_each(self, change: Callable[[Symbol], Symbol]) -> "Switch":
        margin, low, high, exact = map(change, (self.margin, self.low, self.high, self.exact))
        return replace(self, margin=margin, low=low, high=high, exact=exact)

    def smoothed(self, usual_margin: float) -> Symbol:
        """Its slope dies away slowly, so that an implicit solver sees the jump coming."""
        width = _SMOOTHED_OVER * (usual_margin if self.spacing == math.inf else self.spacing)
        share = (1 + self.margin / ca.sqrt(self.margin**2 + width**2)) / 2
        return self.low + (self.high - self.low) * share


class SwitchFinder:
    """Expressions that are evaluated in its `algebra` have a symbol for each of `found`."""

    def __init__(self, moving: Symbol) -> None:
        self._moving = moving
        self.found: list[Switch] = []

    def exact(self, expression: Symbol) -> Symbol:
        """With every switch at its exact value again."""
        held = ca.SX(column(switch.held for switch in self.found))
        return ca.substitute(expression, held, ca.SX(column(each.exact for each in self.found)))

    def algebra(self, plain: Algebra) -> Algebra:
        def sign(x: Symbol) -> Symbol:
            x = self.exact(x)
            return 2 * self._share(x, (1 + ca.sign(x)) / 2) - 1

        def floor(x: Symbol) -> Symbol:
            x = self.exact(x)
            if not ca.depends_on(x, self._moving):
                return ca.floor(x)
            nearest = ca.floor(x + 0.5)
            self.found.append(Switch(x - nearest, nearest - 1, nearest, ca.floor(x), spacing=1))
            return self.found[-1].held

        def comparison(relation: str) -> Callable[[Symbol, Symbol], tuple[Symbol, Symbol]]:
            def compare(left: Symbol, right: Symbol) -> tuple[Symbol, Symbol]:
                left, right = self.exact(left), self.exact(right)
                holds = plain[relation](left, right)
                return holds, self._share(left - right, holds)

            return compare

        comparisons = {relation: comparison(relation) for relation in (">", ">=")}
        return {**plain, **comparisons, "sign": sign, "floor": floor, "where": _blend}

    def _share(self, margin: Symbol, exact: Symbol) -> Symbol:
        """1 above the switch, and 0 below. Two uses of one margin are one switch."""
        if not ca.depends_on(margin, self._moving):
            return exact
        for switch in self.found:
            if ca.is_equal(switch.margin, margin, _COMPARED_DEPTH):
                return switch.held + (exact - switch.exact)  # they differ only at zero
            if ca.is_equal(switch.margin, -margin, _COMPARED_DEPTH):
                return 1 - switch.held + (exact + switch.exact - 1)
        self.found.append(Switch(margin, ca.SX(0), ca.SX(1), exact))
        return self.found[-1].held


def _blend(
    condition: tuple[Symbol, Symbol], if_true: Callable[[], Symbol], if_false: Callable[[], Symbol]
) -> Symbol:
    """A choice may be undefined where it is not chosen; the other then stands in for it."""
    (holds, share), a, b = condition, if_true(), if_false()
    a_or_b = ca.if_else(any_of(holds, ca.fabs(a) < math.inf), a, b)
    b_or_a = ca.if_else(any_of(1 - holds, ca.fabs(b) < math.inf), b, a)
    return share * a_or_b + (1 - share) * b_or_a
