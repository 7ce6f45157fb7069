"""What every kind of estimator is given, and what it gives back.

A filter is algebra on CasADi symbols. It runs once, to build the graph of a step, and so it may
not branch on a value: `ca.if_else` does that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from estimators.model.equations import Model
from estimators.model.symbols import Symbol
from estimators.model.transition import Transition


class Gaussian(NamedTuple):
    mean: Symbol
    covariance: Symbol


class Innovation(NamedTuple):
    """Of each sensor."""

    value: Symbol
    """The reading less the expected one; zero unless it is to be fused."""
    fused: Symbol
    """Whether it is there, and has passed the gate."""


Gate = Callable[[Symbol, Symbol], Innovation]
"""Holds the tick's readings, and judges them by the expected ones and their covariance S."""


@dataclass(frozen=True)
class Correction:
    posterior: Gaussian
    log_likelihood: Symbol
    """Of the readings that were fused."""
    needs_iteration: Symbol = 0
    """Whether it went too far for the sensors' slopes, and `iterated` is to do it again."""


class Filter(Protocol):
    model: Model
    fuses_readings: bool

    def predict(self, posterior: Gaussian, transition: Transition) -> Gaussian:
        """The prior at the next sample."""

    def correct(self, prior: Gaussian, u: Symbol, R: Symbol, gate: Gate) -> Correction:
        """With that sample's readings, whose noise has the covariance R. Calls `gate` once."""
