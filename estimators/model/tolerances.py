"""How wrong an integrator may be. All is relative to a state's size or sd, in any unit."""

import casadi as ca

from estimators.model.equations import Model
from estimators.model.symbols import Symbol

TIGHTEST, _LOOSEST = 1e-9, 1e-6
"""Shares of a state's size."""
_SHARE_OF_SD = 1e-2
COVARIANCE_TOLERANCE = 1e-4
"""For Q, of a variance. For Phi, of an sd, when a state changes by one sd."""
NEGLIGIBLE_SD = 1e-9
"""Of a state's size."""
DIAGONAL_MARGIN = 1e-6
"""Raising its diagonal by this share keeps a nearly singular Q from a solver semidefinite."""


def state_tolerance(model: Model, x: Symbol, sd: Symbol) -> Symbol:
    """Of one step: a hundredth of the sd, kept between two shares of the state's size."""
    size = ca.fabs(x) + model.scale
    least = TIGHTEST * size + model.negligible_change * model.typical_change
    return ca.fmin(ca.fmax(_SHARE_OF_SD * sd, least), _LOOSEST * size)


def visible_error(model: Model, x: Symbol, sd: Symbol) -> Symbol:
    """Of a whole interval: the least that shows beside the sd, or beside the state."""
    return ca.fmax(_SHARE_OF_SD * sd, _LOOSEST * (ca.fabs(x) + model.scale))
