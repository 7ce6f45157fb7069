"""The extended Kalman filter, as algebra on symbols. `step` compiles it."""

from dataclasses import dataclass

import casadi as ca

from estimators.model import Model, Symbol


@dataclass(frozen=True)
class Ekf:
    model: Model

    def predict(
        self, flow: ca.Function, x: Symbol, P: Symbol, u: Symbol, dt: Symbol, sd: Symbol
    ) -> tuple[Symbol, Symbol, Symbol]:
        """Mean, covariance before process noise (Phi P Phi') and the integrator's error."""
        x, Phi, error = flow(x, u, dt, sd)
        return x, Phi @ (Phi @ P).T, error

    def expect(self, x: Symbol, P: Symbol, u: Symbol, R: Symbol) -> tuple[Symbol, Symbol, Symbol]:
        """The sensors near x, as y + H (state - x) + noise of covariance R: gives y, H, R."""
        y, H = self.model.measure(x, u)
        return y, H, R

    def gain(self, optimal: Symbol) -> Symbol:
        return optimal
