"""A model's prediction errors over a log, with their exact sensitivities to its initial state.

A parameter to be fitted is an estimated one, and so a part of that state. With S = dx/dx0,
which starts as the identity, each row takes

    predict   x = f(x, u, dt)     S = Phi S
    compare   e = y - h(x, u)     de/dx0 = -H S
    correct   x = x + K e         S = S - K H S

With no gain K this is a free run of the model, which gives output errors. With a Kalman filter's
gains, held fixed, it gives one-step prediction errors. See Ljung, System Identification: Theory
for the User, 2nd ed., 1999, chapters 7 and 10.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from estimators.arrays import Array, Mask
from estimators.calibration.fitting_data import FittingData
from estimators.model.angles import shortest_by_row, wraps
from estimators.model.equations import Model
from estimators.model.integration import flow
from estimators.model.symbols import Symbol
from estimators.runtime.input_history import DeadTimes, LastSample
from estimators.runtime.offline_filter import OfflineFilter
from estimators.runtime.recursion import Recursion, Series, Symbols

_SD_SHARE = 1e-3  # of its scale, which stands in for a state's sd in the integrator's tolerance
_LOOSER_THAN_FILTER = 30  # an integration error so much larger is still far below the residuals
_NUDGE = 1e-3  # of a parameter, to find the slope by a dead time
_DIVERGED = 1e100  # squares and products of anything less stay finite


@dataclass(frozen=True)
class PredictionData:
    """What `Predictor` is given at each row of a log."""

    log: FittingData
    weights: Array
    """By row and sensor: 1 / sd of the prediction error, and 0 where there is none."""
    gains: Array

    @cached_property
    def series(self) -> Series:
        """For a plant with no dead time."""
        return _series(self.log.times, self.log.inputs, self.log.readings, self.weights, self.gains)

    def with_dead_times(self, dead_times: DeadTimes) -> tuple[Series, Mask]:
        """With a row wherever a delayed input changes; and which rows are the log's."""
        times, inputs = self.log.times, self.log.inputs
        start = LastSample(times[0], phase=0)
        delayed = dead_times.apply(dead_times.empty, start, times, inputs[:, dead_times.sources])
        latest = delayed.is_sample.cumsum() - 1
        u = np.hstack([inputs[latest], delayed.values])
        of_log = [each[latest] for each in (self.log.readings, self.weights, self.gains)]
        for each in of_log:
            each[~delayed.is_sample] = 0
        return _series(delayed.times, u, *of_log), delayed.is_sample


def _series(times: Array, u: Array, y: Array, weights: Array, K: Array) -> Series:
    dt, u_before = np.diff(times, prepend=times[0]), np.vstack([u[:1], u[:-1]])
    return Series(dt=dt, u_before=u_before, u=u, y=y, weights=weights, K=K)


def for_free_run(data: FittingData) -> PredictionData:
    return PredictionData(data, data.weights, gains=np.empty((len(data.times), 0)))


def for_one_step(
    data: FittingData, kalman: OfflineFilter, start: Array
) -> tuple[PredictionData, float]:
    """With the filter's gains and weights from exactly this `start`; and its log-likelihood."""
    known_exactly = np.diag(kalman.model.variance_floor)
    estimates, PHt = kalman.run_from(start, known_exactly, data.samples)
    fused = estimates.has_status("fused") & (data.weights > 0)
    # With the covariance after the correction, the gain is K = P H' / R.
    R_inverse = np.where(fused, data.weights**2, 0)
    gains = PHt * R_inverse[:, :, None]
    weights = np.where(fused, 1 / estimates.part("innovation_sd"), 0)
    prepared = PredictionData(data, np.nan_to_num(weights), np.nan_to_num(gains))
    return prepared, estimates.log_likelihood


class Predictor:
    """`constants` are the places in the state of what neither moves nor is corrected.

    Their rows of S stay those of the identity, so only the other rows are carried along.
    `start` and `data` are typical of those to come.
    """

    def __init__(
        self,
        model: Model,
        constants: list[int],
        start: Array,
        data: PredictionData,
    ) -> None:
        self._model, self._constants = model, constants
        self._moving = [i for i in range(model.order) if i not in constants]
        self._state_order = np.argsort(self._moving + constants).tolist()
        self._recursion = Recursion(
            model,
            self._step,
            self._initial(start),
            self._rows(start, data)[0],
            output_shape=(len(model.plant.measurements), model.order + 1),
            order=len(self._moving),
        )

    def prepare_for(self, rows: int) -> None:
        self._recursion.prepare_for(rows)

    def __call__(self, start: Array, data: PredictionData) -> Array | None:
        """By row and sensor: the weighted error's sensitivities, and last the error itself.

        None if the model diverges.
        """
        errors = self._errors(start, data)
        for place, name in enumerate(self._model.plant.estimated):
            # A dead time moves the rows themselves, so its effect is found by a second run.
            if errors is not None and name in self._model.plant.delay_parameters:
                nudged = start.copy()
                nudged[place] += _NUDGE * max(abs(start[place]), self._model.typical_change[place])
                later = self._errors(nudged, data)
                if later is None:
                    return None
                errors[..., place] = (later - errors)[..., -1] / (nudged - start)[place]
        return errors

    def _errors(self, start: Array, data: PredictionData) -> Array | None:
        series, logged = self._rows(start, data)
        errors = self._recursion.run(self._initial(start), series)
        return errors[logged] if errors is not None and abs(errors).max() < _DIVERGED else None

    def _rows(self, start: Array, data: PredictionData) -> tuple[Series, Mask | slice]:
        plant = self._model.plant
        if not plant.delayed_inputs:
            return data.series, slice(None)
        values = dict(zip(plant.estimated, start.tolist(), strict=True))
        return data.with_dead_times(DeadTimes(plant, values))

    def _initial(self, start: Array) -> dict[str, Array]:
        return {"x": start, "S": np.eye(len(start))[self._moving]}

    def _step(self, steps: int, carried: Symbols, row: Symbols) -> tuple[Symbols, Symbol, Symbol]:
        model, moving, n = self._model, self._moving, self._model.order
        identity, zeros = ca.DM.eye(n)[self._constants, :], ca.DM(len(self._constants), 1)

        sd, no_noise = _SD_SHARE * model.typical_change, (ca.DM(n, n), 1)
        integrate = flow(model, steps, exact_slopes=True)
        x, Phi, *_, error = integrate(carried["x"], row["u_before"], row["dt"], sd, *no_noise)
        S = Phi[moving, :] @ self._all_rows(carried["S"], identity)
        if not model.plant.estimator.linearises:  # a bound holds a state, as in the simulator
            low, high = model.bounds
            inside = ca.logic_and(x >= low, x <= high)
            S *= ca.repmat(inside[moving], 1, n)
            x = ca.fmin(ca.fmax(x, low), high)

        predicted, H = model.measure(x, row["u"])
        e = shortest_by_row(row["y"] - predicted, wraps(model.plant))
        HS = H @ self._all_rows(S, identity)
        weighted = ca.horzcat(-HS, e) * ca.repmat(row["weights"], 1, n + 1)

        if row["K"].numel():
            K = row["K"].reshape((n, -1))[moving, :]
            x = x + self._all_rows(K @ e, zeros)
            S = S - K @ HS

        finite = ca.sum1(ca.fabs(x)) < _DIVERGED
        return {"x": x, "S": S}, weighted, ca.if_else(finite, error / _LOOSER_THAN_FILTER, math.inf)

    def _all_rows(self, of_moving: Symbol, of_constants: Symbol) -> Symbol:
        stacked: Symbol = ca.vertcat(of_moving, of_constants)
        return stacked[self._state_order, :]
