"""Crossing an interval in as many Rosenbrock steps as its accuracy needs, inside one function."""

import math
from collections.abc import Callable

import casadi as ca

from estimators.model.symbols import Symbol, all_of, any_of, column, function, not_

_SAFETY = 0.9  # of the step length that would just meet the tolerance
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 6.0  # from one step's length to the next
_CALLS_PER_LEVEL, _LEVELS = 4, 7  # so at most 16,384 attempts
_TIME, _UNKNOWNS = 1, 3  # places in the loop's row: whether to go on, time, step length, z

Attempt = Callable[[Symbol, Symbol], tuple[Symbol, Symbol, Symbol]]
"""(time, the proposed length) -> the time reached, z then, its error as a multiple of tolerance"""


def adaptive_solver(z: Symbol, held: Symbol, dt: Symbol, attempt: Attempt) -> ca.Function:
    """(z, held) -> z after dt, and whether that was reached. `held` has all else, dt included."""
    go_on, time, length = ca.SX.sym("go_on"), ca.SX.sym("time"), ca.SX.sym("length")
    reached, z_then, error = attempt(time, length)

    accepted = error <= 1
    # The error is of fourth order in the length. `fmax` turns NaN into the least factor.
    factor = ca.fmin(ca.fmax(_SAFETY / ca.sqrt(ca.sqrt(error)), _LEAST_FACTOR), _MOST_FACTOR)
    next_time, next_length = ca.if_else(accepted, reached, time), (reached - time) * factor
    stalled = all_of(not_(accepted), next_time + next_length <= next_time)
    finished = any_of(next_time >= dt, stalled)
    before = column([go_on, time, length, z])
    after = column([not_(finished), next_time, next_length, ca.if_else(accepted, z_then, z)])
    loop = _repeated(function("attempt", [before, held], [after]))

    start, given = ca.MX.sym("z", z.shape[0]), ca.MX.sym("held", held.shape[0])
    span = ca.Function("span", [held], [dt])(given)
    end = loop(column([all_of(span > 0, span < math.inf), 0, span, start]), given)
    return ca.Function("adaptive", [start, given], [end[_UNKNOWNS:], end[_TIME] >= span])


def _repeated(body: ca.Function) -> ca.Function:
    """(row, held) -> row, by `body` over and over while the row's first entry is not zero.

    A CasADi graph has no `while`, but it can skip a call. So calls are nested four to a level, and
    once the work is done only a few are left to skip.
    """
    row, held = ca.MX.sym("row", body.size1_in(0)), ca.MX.sym("held", body.size1_in(1))
    skip = ca.Function("skip", [row, held], [row])
    for _ in range(_LEVELS):
        unless_done = ca.Function.if_else("unless_done", body, skip)
        result = row
        for _ in range(_CALLS_PER_LEVEL):
            result = unless_done(result[0], result, held)
        body = ca.Function("repeated", [row, held], [result])
    return body
