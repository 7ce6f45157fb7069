"""A Kalman filter that is run over whole logs again and again, as calibration does."""

from functools import cached_property

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.runtime.estimator import kalman_filter
from estimators.runtime.records import width
from estimators.runtime.step_size import Compiler
from estimators.runtime.symbolic_rows import unfold_symbols
from estimators.runtime.tables import EstimateTable
from estimators.runtime.triangles import fold
from plant_configs.schema.tables import Plant


class OfflineFilter:
    """The time-varying Kalman filter on a plant's model, with no gate.

    With a gate, a filter could raise its likelihood by ignoring its sensors.
    """

    def __init__(self, plant: Plant, compiler: Compiler | None = None) -> None:
        ungated = plant.changed(estimator=plant.estimator.changed(gate=None))
        self._filter = kalman_filter(ungated, compiler)
        self._layout = self._filter.layout
        self.model = self._filter.model

    def prepare_for(self, steps: int) -> None:
        """Say that so many steps are to come, which may make it worth compiling them."""
        self._filter.ladder.expect(steps)

    def set_noise(self, variances: Array) -> None:
        """Replace the plant file's `noise_sizes`."""
        self._filter.retune(variances)

    def require_sound(self, samples: Array) -> None:
        """Raises InputError if the model blows up in the first rows."""
        self._filter.require_sound(samples)

    def run(self, samples: Array, reuse: EstimateTable | None = None) -> EstimateTable:
        """From the plant file's initial values. An earlier table to `reuse` is overwritten."""
        estimates = reuse or self._empty_table(len(samples))
        self._filter.run(self._filter.initial, samples, estimates.rows)
        return estimates

    def run_from(
        self, mean: Array, covariance: Array, samples: Array
    ) -> tuple[EstimateTable, Array]:
        """The estimates; and P H' after each correction, by row, sensor and state."""
        parts, count = self._layout.state, len(samples)
        start = np.frombuffer(self._filter.initial).copy()
        start[parts["mean"]] = mean
        start[parts["covariance"]] = fold(covariance)
        estimates, states = self._empty_table(count), np.empty((count, width(parts)))
        self._filter.run(start.tobytes(), samples, estimates.rows, states)
        arguments = (states[:, parts[name]].T for name in ("mean", "inputs", "covariance"))
        PHt = self._cross_covariance.map(count)(*arguments).full()
        return estimates, PHt.T.reshape(count, len(self._layout.sensors), -1)

    def _empty_table(self, count: int) -> EstimateTable:
        return EstimateTable(self._layout, np.empty((count, width(self._layout.estimate))))

    @cached_property
    def _cross_covariance(self) -> ca.Function:
        """(x, u, packed covariance) -> P H'"""
        n = self.model.order
        x, u = ca.SX.sym("x", n), ca.SX.sym("u", len(self._layout.inputs))
        covariance = ca.SX.sym("covariance", n * (n + 1) // 2)
        _, H = self.model.measure(x, u)
        PHt = unfold_symbols(covariance, n) @ H.T
        return ca.Function("cross_covariance", [x, u, covariance], [ca.densify(ca.vec(PHt))])
