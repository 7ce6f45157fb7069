"""Keeping an estimate inside its bounds, by projection weighted with the covariance.

The result z is the most probable point inside: it minimises (z - x)' P^-1 (z - x). With the set A
of bounds that are active, and b their values,

    z = x + P[:, A] m,    where the multipliers m solve    P[A, A] m = b - x[A].

Unlike clipping, this moves whatever is correlated with a state at its bound.
Simon, "Kalman filtering with state constraints", IET Control Theory & Applications 4(8), 2010.
"""

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.model.symbols import Symbol, all_of

_MOST_PIVOTS_PER_STATE = 20

Projection = Callable[[Symbol, Symbol, Array, Array], tuple[Symbol, Symbol]]
"""`first_pivot` or `two_pivots`."""


def project(x: Array, P: Array, low: Array, high: Array) -> Array:
    """One bound is made active or released at a time, always the first that is wrong.

    For a positive definite P that ends in finitely many pivots (Murty's rule).
    """
    side = np.zeros(len(x))  # +1 active at the lower bound, -1 at the upper
    multipliers = np.zeros(len(x))
    z = x
    for _ in range(_MOST_PIVOTS_PER_STATE * len(x)):
        outside, pulled_inwards = (z < low) | (z > high), multipliers * side < 0
        wrong = np.where(side == 0, outside, pulled_inwards)
        if not wrong.any():
            break
        i = wrong.argmax()
        if side[i]:
            side[i] = 0
        else:
            side[i] = 1 if z[i] < low[i] else -1
        active = np.flatnonzero(side)
        b = np.where(side > 0, low, high)[active]
        multipliers[active] = np.linalg.solve(P[active][:, active], b - x[active])
        z = x + P[:, active] @ multipliers[active]
        z[active] = b
    return np.minimum(np.maximum(z, low), high)


def count_outside(x: Symbol, low: Array, high: Array) -> Symbol:
    below = sum(x[i] < low[i] for i in np.flatnonzero(low > -math.inf).tolist())
    above = sum(x[i] > high[i] for i in np.flatnonzero(high < math.inf).tolist())
    return ca.SX(below + above)


def first_pivot(x: Symbol, P: Symbol, low: Array, high: Array) -> tuple[Symbol, Symbol]:
    """`project` on symbols, where one pivot is all that it takes: z, and whether that was so.

    Otherwise x is given back.
    """
    bounded = _bounded(low, high)
    nearest = {i: _clipped(x[i], low[i], high[i]) for i in bounded}
    z = x + sum(P[:, i] * ((nearest[i] - x[i]) / P[i, i]) for i in bounded)
    for i in bounded:
        z[i] = ca.if_else(nearest[i] != x[i], nearest[i], z[i])
    done = all_of(count_outside(x, low, high) <= 1, count_outside(z, low, high) == 0)
    return ca.if_else(done, z, x), done


def two_pivots(x: Symbol, P: Symbol, low: Array, high: Array) -> tuple[Symbol, Symbol]:
    """As `first_pivot`, but it also manages two bounds, at the cost of more arithmetic."""
    first, to_first = _first_outside(x, low, high)
    first_column = P @ first
    first_variance = _or_one(first.T @ first_column)
    multiplier = to_first / first_variance
    z = _moved(x, first_column * multiplier, first, low, high)

    # With the first bound held, P is conditioned on it.
    second, to_second = _first_outside(z, low, high)
    coupling = second.T @ first_column / first_variance
    second_column = (P @ second - first_column * coupling) * (1 - first)
    second_multiplier = to_second / _or_one(second.T @ second_column)
    z = _moved(z, second_column * second_multiplier, second, low, high)

    first_still_pushes = (multiplier - coupling * second_multiplier) * multiplier >= 0
    done = all_of(first_still_pushes, count_outside(z, low, high) == 0)
    return ca.if_else(done, z, x), done


def _first_outside(x: Symbol, low: Array, high: Array) -> tuple[Symbol, Symbol]:
    """A column with a 1 for that state, if there is any; and the way from it to its bound."""
    chosen, way, none_yet = ca.SX(len(low), 1), ca.SX(0), ca.SX(1)
    for i in _bounded(low, high):
        to_bound = _clipped(x[i], low[i], high[i]) - x[i]
        chosen[i] = all_of(none_yet, ca.fabs(to_bound) > 0)
        way, none_yet = way + chosen[i] * to_bound, none_yet - chosen[i]
    return chosen, way


def _moved(x: Symbol, move: Symbol, chosen: Symbol, low: Array, high: Array) -> Symbol:
    """The chosen state lands exactly on its bound, whatever the rounding."""
    z = x + move
    for i in _bounded(low, high):
        z[i] = ca.if_else(chosen[i], _clipped(x[i], low[i], high[i]), z[i])
    return z


def _or_one(variance: Symbol) -> Symbol:
    """It is 0 if no state was chosen."""
    return ca.if_else(variance > 0, variance, 1)


def _bounded(low: Array, high: Array) -> list[int]:
    return [int(i) for i in np.flatnonzero(np.isfinite(low) | np.isfinite(high))]


def _clipped(value: Symbol, low: float, high: float) -> Symbol:
    """Unlike `fmin` and `fmax`, this keeps a NaN."""
    if low > -math.inf:
        value = ca.if_else(value < low, low, value)
    if high < math.inf:
        value = ca.if_else(value > high, high, value)
    return value
