"""A Kalman filter that is run over whole logs again and again, as calibration does."""

from functools import cached_property

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.filters.bounds import two_pivots
from estimators.filters.for_plant import build_kalman_filter
from estimators.model.noise import noise_variances
from estimators.model.triangles import unfold_symbols
from estimators.runtime.delayed_inputs import with_delayed_inputs
from estimators.runtime.kernel import Kernel
from estimators.runtime.records import width
from estimators.runtime.row import StateRow
from estimators.runtime.runner import Runner
from estimators.runtime.tables import EstimateTable
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant, initial_sd

_TRIAL_ROWS, _MOST_TRIAL_RESETS = 50, 2
# A state with no noise soon has no sd, and the live filter then follows it to nine digits. No
# likelihood can tell a millionth of its usual change, and allowing that saves most substeps.
_NEGLIGIBLE_CHANGE = 1e-6


def all_variances(plant: Plant) -> Array:
    """The `noise_variances`, and then those of the initial state."""
    sd = [initial_sd(entry) for entry in plant.estimated.values()]
    return np.concatenate([noise_variances(plant), np.square(sd)])


class OfflineFilter:
    """The time-varying Kalman filter on a plant's model, with no gate.

    With a gate, a filter could raise its likelihood by ignoring its sensors.
    """

    def __init__(self, plant: Plant) -> None:
        ungated = plant.changed(estimator=plant.estimator.changed(gate=None))
        # Over hundreds of passes, even a few rows at two bounds would cost more than the rest.
        self._filter = Runner(
            build_kalman_filter(ungated, _NEGLIGIBLE_CHANGE), projection=two_pivots
        )
        self._engine = with_delayed_inputs(plant, self._filter)
        self._layout = self._filter.layout
        self.model = self._filter.model
        self._initial = self._engine.initial
        self._maps: dict[int, ca.Function] = {}  # of `_cross_covariance`, by the number of rows

    def prepare_for(self, steps: int) -> None:
        """Say that so many steps are to come, which may make it worth compiling them."""
        self._filter.prepare_for(steps)

    def set_noise(self, variances: Array) -> None:
        """Replace the plant file's `noise_variances`."""
        self._filter.set_noise(variances)

    def set_all_variances(self, variances: Array) -> None:
        """Replace the plant file's `all_variances`."""
        noise, initial = np.split(variances, [-self.model.order])
        self.set_noise(noise)
        start = StateRow(self._layout.state, self._engine.initial)
        ratio = np.sqrt(initial) / np.where(self.model.initial_sd > 0, self.model.initial_sd, 1)
        start.P = start.P * np.outer(ratio, ratio) + np.diag(self.model.variance_floor)
        self._initial = bytes(start)

    def require_sound(self, samples: Array) -> None:
        """Raises InputError if the model blows up in the first rows.

        Each breakdown tries every integrator, so many runs of such a model would take very long.
        """
        state = self._engine.initial
        for sample in samples[:_TRIAL_ROWS]:
            state, _ = self._engine.advance(state, sample.tobytes())
            if StateRow(self._layout.state, state)["resets"][0] > _MOST_TRIAL_RESETS:
                raise InputError(
                    f"{self.model.plant.name}: the model blows up in the log's first rows; check "
                    "its equations and values, and give its states `min` and `max`"
                )

    def run(self, samples: Array, reuse: EstimateTable | None = None) -> EstimateTable:
        """From the plant file's initial values. An earlier table to `reuse` is overwritten."""
        estimates = reuse or self._empty_table(len(samples))
        self._engine.run(self._initial, samples, estimates.rows)
        return estimates

    def run_from(
        self, mean: Array, covariance: Array, samples: Array
    ) -> tuple[EstimateTable, Array]:
        """The estimates; and P H' after each correction, by row, sensor and state."""
        parts, count = self._layout.state, len(samples)
        start = StateRow(parts, self._engine.initial)
        start["mean"], start.P = mean, covariance
        estimates, states = self._empty_table(count), np.empty((count, width(parts)))
        self._engine.run(bytes(start), samples, estimates.rows, states)
        if count not in self._maps:
            self._maps[count] = self._cross_covariance.map(count)
        by_row = Kernel(self._maps[count])
        by_row(*(states[:, parts[name]].tobytes() for name in ("mean", "inputs", "covariance")))
        PHt = np.array(by_row.numbers[0])
        return estimates, PHt.reshape(count, len(self._layout.sensors), -1)

    def _empty_table(self, count: int) -> EstimateTable:
        return EstimateTable(self._layout, np.empty((count, width(self._layout.estimate))))

    @cached_property
    def _cross_covariance(self) -> ca.Function:
        """(x, u, packed covariance) -> P H'"""
        n = self.model.order
        x, u = ca.SX.sym("x", n), ca.SX.sym("u", len(self.model.plant.model_inputs))
        covariance = ca.SX.sym("covariance", n * (n + 1) // 2)
        _, H = self.model.measure(x, u)
        PHt = unfold_symbols(covariance, n) @ H.T
        return ca.Function("cross_covariance", [x, u, covariance], [ca.densify(ca.vec(PHt))])
