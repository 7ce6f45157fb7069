"""A Runge-Kutta step of rates that switch, with each switch held at its mean over the step.

The margin g of a switch moves at one speed on each side. From those follow the share of the step
that passes before g reaches zero, and what comes after: g crosses, or both sides drive it back and
it slides along zero, with the switch at the value that keeps it there (Filippov's solution). So
friction stops a mass and holds it, in one step. Acary and Brogliato, Numerical Methods for
Nonsmooth Dynamical Systems (Springer, 2008), call this time-stepping.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca

from estimators.model.equations import Model, jacobian
from estimators.model.runge_kutta import Step, runge_kutta_step
from estimators.model.switches import Switch
from estimators.model.symbols import Symbol, all_of, any_of, column, function, not_
from estimators.model.tolerances import visible_error

_TINY = 1e-300  # keeps 0/0 out


def switched_step(
    model: Model, x: Symbol, u: Symbol, h: Symbol, sd: Symbol, finest: bool, exact_slopes: bool
) -> Step:
    """The `finest` steps count no error for a switch, as no other solver would do better.

    With `exact_slopes` the Jacobian has the effect of x on when a switch falls, as a fit needs.
    A filter must do without: at rest under friction that slope wipes out the velocity's variance,
    and no reading could then show that the mass is moving after all.
    """
    n, k = model.order, model.disturbance_count
    means, slopes, missed_share, changing_share, jumps = _switch_functions(model)
    held = means(x, u, h)
    step = runge_kutta_step(_with_switches_as_inputs(model), x, column([u, held]), h, sd)
    by_state, by_held = step.jacobian[:, : n + k], step.jacobian[:, n + k :]
    if exact_slopes:
        by_state += ca.horzcat(by_held @ slopes(x, u, h), ca.MX(n, k))
    if finest:
        return replace(step, jacobian=by_state)

    # A switch may fall at another time than foreseen. And a jump spread over the step moves the
    # states that integrate it otherwise than a sudden one does.
    of_timing = ca.fabs(by_held) @ missed_share(x, u, h, step.end)
    of_spreading = ca.fabs(by_held - jumps(x, u, h)) @ changing_share(x, u, h)
    error = ca.norm_2((of_timing + of_spreading) / visible_error(model, x, sd))
    return replace(step, jacobian=by_state, error=step.error + error)


def _with_switches_as_inputs(model: Model) -> Model:
    """Each is a disturbance too, so that the step gives its Jacobian by them."""
    assert model.switched
    x, u, w = model.dynamics.sx_in()
    held = ca.vertcat(*(switch.held for switch in model.switched.switches))
    offsets = ca.SX.sym("offset", held.numel())
    f = ca.substitute(model.switched.held, held, held + offsets)
    arguments = [x, ca.vertcat(u, held), ca.vertcat(w, offsets)]
    return replace(model, dynamics=function("held", arguments, [f]), switched=None)


class _Forecast(NamedTuple):
    """Of one switch over one step."""

    mean: Symbol
    before_zero: Symbol
    """The share of the step before the margin reaches zero; 1 if it does not."""
    margin_at_end: Symbol
    travel: Symbol
    """How far the margin can move."""


def _forecast(switch: Switch, if_high: Symbol, if_low: Symbol) -> _Forecast:
    """The margin changes by `if_high` or `if_low` in a whole step."""
    g = switch.margin
    is_above = any_of(g > 0, all_of(g == 0, if_high < 0))
    change = ca.if_else(is_above, if_high, if_low)
    reaches_zero = ca.if_else(is_above, g + change < 0, g + change > 0)
    before = ca.if_else(reaches_zero, -g / change, 1)

    slides = all_of(if_high < 0, if_low > 0)
    high_after = ca.if_else(slides, if_low / (if_low - if_high), not_(is_above))
    high_share = before * is_above + (1 - before) * high_after
    mean = switch.low + (switch.high - switch.low) * high_share
    change_after = high_after * if_high + (1 - high_after) * if_low
    return _Forecast(
        mean=ca.if_else(reaches_zero, mean, switch.exact),
        before_zero=before,
        margin_at_end=g + before * change + (1 - before) * change_after,
        travel=ca.fmax(ca.fabs(if_high), ca.fabs(if_low)),
    )


def _switch_functions(model: Model) -> list[ca.Function]:
    """Of (x, u, h), and for the third of the step's end too; each has a row for every switch."""
    assert model.switched
    x, u, w = model.dynamics.sx_in()
    h, end = ca.SX.sym("h"), ca.SX.sym("end", model.order)
    switches = model.switched.switches
    held = ca.vertcat(*(switch.held for switch in switches))
    exact = ca.vertcat(*(switch.exact for switch in switches))
    f = ca.substitute(model.switched.held, w, ca.SX.zeros(w.shape[0]))

    means, missed, changing = [], [], []
    for switch in switches:
        gradient = jacobian(model.plant, switch.margin, x)
        change = h * gradient @ f
        if_high, if_low = (
            ca.substitute(ca.substitute(change, switch.held, side), held, exact)
            for side in (switch.high, switch.low)
        )
        forecast = _forecast(switch, if_high, if_low)
        means.append(forecast.mean)
        changing.append(forecast.before_zero * (1 - forecast.before_zero))

        margin_at_end = switch.margin + gradient @ (end - x)
        if switch.spacing == ca.inf:  # a staircase's margin is straight, or it starts anew
            margin_at_end = ca.substitute(switch.margin, x, end)
        falls = any_of(forecast.before_zero < 1, ca.sign(margin_at_end) != ca.sign(switch.margin))
        surprise = ca.fabs(margin_at_end - forecast.margin_at_end) / (forecast.travel + _TINY)
        further_stairs = ca.fmax(ca.fabs(margin_at_end) - switch.spacing, 0)
        missed.append(ca.if_else(falls, ca.fmin(surprise, 1), 0) + further_stairs)

    jumps = ca.substitute(h * jacobian(model.plant, f, held), held, exact)
    return [
        function("means", [x, u, h], [column(means)]),
        function("slopes", [x, u, h], [jacobian(model.plant, column(means), x, forward=True)]),
        function("missed_share", [x, u, h, end], [column(missed)]),
        function("changing_share", [x, u, h], [column(changing)]),
        function("jumps", [x, u, h], [jumps]),
    ]
