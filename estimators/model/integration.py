"""Carrying the state, its Jacobians and its noise across an interval, by several integrators.

An integrator is named by `substeps`: so many Runge-Kutta steps, or one of IMPLICIT.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import casadi as ca

from estimators.model import stiff_flow as stiff
from estimators.model.bdf import bdf_end, bdf_flow
from estimators.model.equations import Model
from estimators.model.noise_integral import over_one_step, over_several_steps
from estimators.model.runge_kutta import Step, fixed_step, runge_kutta_step
from estimators.model.symbols import Symbol
from estimators.model.time_stepping import switched_step
from estimators.model.tolerances import COVARIANCE_TOLERANCE, NEGLIGIBLE_SD

ROSENBROCK, BDF = IMPLICIT = (-1, 0)
"""In place of a number of Runge-Kutta steps: the solvers that choose their own."""
_RUNGE_KUTTA_STEPS = (1, 4, 16, 64)
_MOST_SCALAR_PRODUCTS = 5000  # beyond about this, a product of Jacobians is quicker as a loop

_Method = Callable[[Symbol, Symbol, Symbol, Symbol], Step]
"""(x, u, the step's length, sd) -> one step"""


class _Solution(NamedTuple):
    end: Symbol
    Phi: Symbol
    G: Symbol
    Q: Symbol
    error: Symbol
    Q_error: Symbol


def has_fixed_step(model: Model) -> bool:
    return model.plant.discrete or model.plant.integrator == "euler"


def integrators_for(model: Model) -> list[int]:
    """From the cheapest to the last resort."""
    if has_fixed_step(model):
        return [1]
    return [*_RUNGE_KUTTA_STEPS, *(IMPLICIT if stiff.suits(model) else [BDF])]


def flow(
    model: Model,
    substeps: int,
    noise_pattern: ca.Sparsity | None = None,
    exact_slopes: bool = False,
) -> ca.Function:
    """(x, u, dt, sd, W, noisy_share) -> x after dt, Phi, G, Q, error.

    Phi and G are the Jacobians by x and by the disturbances. Q is the covariance that white noise
    of intensity W leaves in x. Each state's noise stops after its `noisy_share` of dt. Only the
    implicit solvers stop it on time; the others spread it over the interval.

    The error is at most 1 if all is well. `sd`, that of x, sets how much can matter.
    `switched_step` says what `exact_slopes` are.
    """
    n = model.order
    x, u, dt, sd = _arguments(model)
    W = ca.MX.sym("W", ca.Sparsity(n, n) if noise_pattern is None else noise_pattern)
    noisy_share = ca.MX.sym("noisy_share", n)
    arguments = [x, u, dt, sd, W, noisy_share]
    if substeps in IMPLICIT:
        solve = stiff.stiff_flow if substeps == ROSENBROCK else bdf_flow
        return ca.Function("flow", arguments, solve(model.smoothed(), *arguments))

    h = dt / substeps
    W_per_step = mean_intensity(W, noisy_share) * h
    method = _explicit_method(model, substeps, exact_slopes)
    if substeps == 1:
        solution = _in_one_step(model, method, x, u, h, sd, W_per_step)
    else:
        solution = _in_several_steps(model, method, substeps, x, u, h, sd, W_per_step)
    end, Phi, G, Q, error, Q_error = solution
    if W.nnz():
        variance = sd**2 + ca.diag(Q) + (NEGLIGIBLE_SD * model.scale) ** 2
        error += ca.sum1(Q_error / variance) * (1 / COVARIANCE_TOLERANCE)
    error /= model.plant.estimator.tolerance
    return ca.Function("flow", arguments, [end, Phi, G, Q, error])


def bare_flow(model: Model, substeps: int) -> ca.Function:
    """(x, u, dt) -> x after dt, and nothing else."""
    x, u, dt, sd = _arguments(model)
    if substeps == ROSENBROCK:
        return ca.Function("bare_flow", [x, u, dt], [stiff.stiff_end(model.smoothed(), x, u, dt)])
    if substeps == BDF:
        end = bdf_end(model.smoothed(), x, u, dt, model.no_disturbance)
        return ca.Function("bare_flow", [x, u, dt], [end])
    step = _explicit_method(model, substeps)(x, u, dt, sd)
    one_step = ca.Function("step", [x, u, dt], [step.end])
    one_step = one_step.expand("step", {"cse": True})
    end = x
    for _ in range(substeps):
        end = one_step(end, u, dt / substeps)
    return ca.Function("bare_flow", [x, u, dt], [end]).expand()


def mean_intensity(W: Symbol, shares: Symbol) -> Symbol:
    """Over an interval, of noise that acts for only these shares of it."""
    if W.sparsity().is_diag():
        return W * ca.diag(shares)
    return ca.diag(ca.sqrt(shares)) @ W @ ca.diag(ca.sqrt(shares))


def _in_one_step(
    model: Model, method: _Method, x: Symbol, u: Symbol, h: Symbol, sd: Symbol, W: Symbol
) -> _Solution:
    arguments, W_symbol = _arguments(model), ca.MX.sym("W", W.sparsity())
    step = method(*arguments)
    if step.interior and W.nnz():
        Q, Q_error = over_one_step(W_symbol, step.interior)
    else:
        Q, Q_error = W_symbol, ca.MX(model.order, 1)
    results = [step.end, step.Phi, step.G, ca.tril(Q), step.error, Q_error]
    solution = _Solution(*_as_function(step, [*arguments, W_symbol], results)(x, u, h, sd, W))
    return solution._replace(Q=ca.tril2symm(solution.Q))


def _in_several_steps(
    model: Model,
    method: _Method,
    substeps: int,
    x: Symbol,
    u: Symbol,
    h: Symbol,
    sd: Symbol,
    W: Symbol,
) -> _Solution:
    arguments = _arguments(model)
    step = method(*arguments)
    one_step = _as_function(step, arguments, [step.end, step.Phi, step.G, step.error])
    end, steps = x, []
    for _ in range(substeps):
        end, Phi_step, G_step, error_step = one_step(end, u, h, sd)
        steps.append((Phi_step, G_step, error_step))

    Phi, G, error = steps.pop()
    to_end = [ca.DM.eye(model.order), Phi]  # the transition matrix from ever earlier times
    for Phi_step, G_step, error_step in reversed(steps):
        G += Phi @ G_step
        Phi = Phi @ Phi_step
        error += error_step
        to_end.append(Phi)
    Q, Q_error = over_several_steps(W, to_end) if W.nnz() else (W, None)
    return _Solution(end, Phi, G, Q, error, Q_error)


def _explicit_method(model: Model, substeps: int, exact_slopes: bool = False) -> _Method:
    if has_fixed_step(model):
        return lambda x, u, h, sd: fixed_step(model, x, u, h)
    if model.switched:
        finest = substeps == _RUNGE_KUTTA_STEPS[-1]
        return partial(switched_step, model, finest=finest, exact_slopes=exact_slopes)
    return partial(runge_kutta_step, model)


def _as_function(step: Step, arguments: list[Symbol], results: list[Symbol]) -> ca.Function:
    """On scalars, unless the step's Jacobian is too full for that."""
    one_step = ca.Function("one_step", arguments, results)
    products = step.jacobian.nnz() ** 2 / step.jacobian.shape[0]
    if products > _MOST_SCALAR_PRODUCTS:
        return one_step
    return one_step.expand("one_step", {"cse": True})


def _arguments(model: Model) -> list[Symbol]:
    sizes = {"x": model.order, "u": len(model.plant.model_inputs), "dt": 1, "sd": model.order}
    return [ca.MX.sym(name, size) for name, size in sizes.items()]
