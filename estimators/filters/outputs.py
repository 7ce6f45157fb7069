"""From the filter's mean and covariance to the value and sd of everything that is published."""

import casadi as ca

from estimators.filters.interface import Gaussian
from estimators.model.equations import Model
from estimators.model.symbols import Symbol, column


def value_and_sd(model: Model, estimate: Gaussian, u: Symbol) -> tuple[Symbol, Symbol]:
    """States, parameters and then outputs. An output g has the variance G P G' plus its own."""
    x, P = estimate
    g, G = model.outputs(x, u)
    own_variance = column(output.noise**2 for output in model.plant.outputs.values())
    output_variance = ca.fabs(ca.sum2((G @ P) * G)) + own_variance
    return column([x, g]), ca.sqrt(column([ca.diag(P), output_variance]))
