"""The extended Kalman filter, as algebra on symbols. `step` compiles it.

On a linearised model it is the Kalman filter, and with a fixed gain an observer.
"""

from dataclasses import dataclass

import casadi as ca

from estimators.arrays import Array
from estimators.model.equations import Model, Symbol


@dataclass(frozen=True)
class Motion:
    """One interval, linearised about the mean at its start."""

    steps: int
    """Which integrator."""
    u: Symbol
    dt: Symbol
    end: Symbol
    Phi: Symbol


@dataclass(frozen=True)
class Ekf:
    model: Model
    fixed_gain: Array | None = None
    """It has a column of zeros for each sensor that does not read on every tick."""

    def predict(self, x: Symbol, P: Symbol, motion: Motion) -> tuple[Symbol, Symbol]:
        """The mean, and the covariance before process noise: Phi P Phi'."""
        # CasADi multiplies four times faster with the sparse factor on the right.
        return motion.end, (P @ motion.Phi.T).T @ motion.Phi.T

    def expect(self, x: Symbol, P: Symbol, u: Symbol, R: Symbol) -> tuple[Symbol, Symbol, Symbol]:
        """The sensors near x, as y + H (state - x) + noise of covariance R: gives y, H, R."""
        y, H = self.model.measure(x, u)
        return y, H, R

    def gain(self, optimal: Symbol, fused: Symbol) -> Symbol:
        """A fixed gain may be unstable on other sensors than its own, so then it stands aside."""
        if self.fixed_gain is None:
            return optimal
        usual = ca.DM([sensor.every_tick for sensor in self.model.plant.measurements.values()])
        return ca.if_else(ca.sumsqr(fused - usual) == 0, ca.DM(self.fixed_gain), optimal)
