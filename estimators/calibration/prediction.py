"""A model's errors over a log, with their exact sensitivities to its initial state.

A parameter to be fitted is an estimated one, and so a part of that state. With no gain this
is a free run of the model; with a filter's gains held fixed it is a one-step prediction.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.filters.plausibility import input_range, measuring_range
from estimators.model.equations import Model, column
from estimators.model.integration import STIFF, flow, has_fixed_step
from estimators.model.time_update import goes_by_periods
from estimators.runtime.filter import Filter
from estimators.runtime.records import STATUSES, width
from estimators.runtime.step_size import Compiler, Ladder
from estimators.runtime.symbolic_rows import unfold_symbols, unrolled
from plant_configs.schema.errors import InputError

MAX_NUMBERS = 150_000_000  # sensitivities of one log
_FILLS = 2000  # rows put into one gap at most
_LENIENCE = 30  # an error that a filter would not take is still far below a fit's residuals


@dataclass(frozen=True)
class Course:
    """A log laid out for `Predictor`."""

    samples: Array
    """With its gaps filled by empty rows."""
    rows: Array
    """dt, the inputs before and after, the readings, their weights, and the gain."""
    weights: Array

    @classmethod
    def of(cls, model: Model, samples: Array) -> Self:
        plant, k = model.plant, len(model.plant.inputs)
        samples = _filled(model, samples)
        times, y = samples[:, 0], samples[:, 1 + k :]
        if plant.discrete:
            times = np.floor((times - times[0]) / plant.period + 0.5) * plant.period
        inputs = samples[:, 1 : 1 + k]
        believed = _within(inputs, [input_range(entry) for entry in plant.inputs.values()])
        u = held(np.where(believed, inputs, np.nan), model.nominal_inputs)
        known = _within(y, [measuring_range(plant, name) for name in plant.measurements])
        weights = known / np.array([sensor.noise for sensor in plant.measurements.values()])
        before = np.vstack([u[:1], u[:-1]])
        rows = np.column_stack([np.diff(times, prepend=times[0]), before, u, np.where(known, y, 0)])
        if y.size * model.order > MAX_NUMBERS:
            raise InputError(f"{len(y)} rows are too many to fit at once; use a part of the log")
        return cls(samples, np.column_stack([rows, weights]), weights)

    def guided(self, kalman: Filter, start: bytes) -> tuple[Self, float]:
        """With the gains and weights that this filter has on it; and its log-likelihood."""
        layout, model, count = kalman.layout, kalman.model, len(self.rows)
        states, estimates = (np.empty((count, width(p))) for p in (layout.state, layout.estimate))
        kalman.run(start, self.samples, estimates, states)
        x, u, covariance = (states[:, layout.state[k]] for k in ("mean", "inputs", "covariance"))
        fused = estimates[:, layout.estimate["status"]] == STATUSES.index("fused")
        # With the covariance after the reading, the gain is P H' / R.
        X, U, C = (ca.SX.sym("v", each.shape[1]) for each in (x, u, covariance))
        PHt = unfold_symbols(C, model.order) @ model.measure(X, U)[1].T
        spread = ca.Function("spread", [X, U, C], [ca.densify(ca.vec(PHt))]).map(count)
        gains = spread(x.T, u.T, covariance.T).full().T.reshape(count, fused.shape[1], -1)
        gains *= (fused * self.weights**2)[:, :, None]
        weights = (fused & (self.weights > 0)) / estimates[:, layout.estimate["innovation_sd"]]
        head = self.rows[:, : 1 + 2 * u.shape[1] + fused.shape[1]]
        rows = np.nan_to_num(np.column_stack([head, weights, gains.reshape(count, -1)]))
        likelihood = float(estimates[:, layout.estimate["log_likelihood"]].sum())
        return replace(self, rows=rows, weights=np.nan_to_num(weights)), likelihood


def _within(columns: Array, ranges: list[tuple[float, float]]) -> NDArray[np.bool]:
    low, high = np.reshape(ranges, (-1, 2)).T
    return np.asarray(np.isfinite(columns) & (columns >= low) & (columns <= high))


def held(inputs: Array, first: Array) -> Array:
    """Each missing input at the value before it."""
    inputs = np.vstack([first, inputs])
    source = np.where(np.isfinite(inputs), np.arange(len(inputs))[:, None], 0)
    return np.take_along_axis(inputs, np.maximum.accumulate(source), axis=0)[1:]


def _filled(model: Model, samples: Array) -> Array:
    times = samples[:, 0]
    period = model.plant.period
    by_periods = goes_by_periods(model)
    gaps = np.diff(times)
    step = period if by_periods else max(period, 2 * float(np.median(gaps)) if len(gaps) else 0)
    counts = np.floor(gaps / step + 0.5).astype(int) - 1
    if model.plant.discrete:
        counts = np.diff(np.floor((times - times[0]) / period + 0.5)).astype(int) - 1
    if has_fixed_step(model) and counts.clip(0).sum() > MAX_NUMBERS / 20:
        raise InputError("the log's gaps span too many periods to fit; split it there")
    counts = counts.clip(0, None if has_fixed_step(model) else _FILLS)
    after = np.repeat(np.arange(len(gaps)), counts)
    rank = np.arange(len(after)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    blanks = np.full((len(after), samples.shape[1]), np.nan)
    blanks[:, 0] = times[after] + rank * gaps[after] / (counts[after] + 1)
    if model.plant.discrete:
        blanks[:, 0] = (
            times[0] + (np.floor((times[after] - times[0]) / period + 0.5) + rank) * period
        )
    return np.insert(samples, after + 1, blanks, axis=0)


class _Diverged(Exception):
    pass


class Predictor:
    """`constants` are the places in the state of what neither moves nor is corrected."""

    def __init__(
        self, model: Model, constants: list[int], guided: bool, compiler: Compiler | None
    ) -> None:
        self._model, self._m = model, len(model.plant.measurements)
        self._moving = [i for i in range(model.order) if i not in constants]
        self._ladder = Ladder(model, partial(self._build, constants, guided), compiler)

    def expect(self, rows: int) -> None:
        self._ladder.expect(rows)

    def prepare(self, start: Array, course: Course) -> None:
        """Choose the integrators. A plant that is not stiff at the start is not let become so."""
        typical = course.rows[np.argsort(course.rows[:, 0])[len(course.rows) // 2]]
        self._ladder.start_from(self._carry(start), typical.tobytes(), b"")
        if len(self._ladder.rungs) > 2:
            self._ladder.rungs = [steps for steps in self._ladder.rungs if steps != STIFF]

    def __call__(self, start: Array, course: Course) -> Array | None:
        """By row and sensor: the weighted error's sensitivities, and last the error itself."""
        outputs = np.empty((len(course.rows), self._m * (self._model.order + 1)))
        try:
            self._ladder.scan(self._advance, self._carry(start), course.rows, b"", outputs)
        except _Diverged:
            return None
        return outputs.reshape(len(outputs), self._m, -1) if abs(outputs).max() < 1e100 else None

    def _carry(self, start: Array) -> bytes:
        return np.concatenate([start, np.eye(len(start))[self._moving].T.ravel()]).tobytes()

    def _advance(self, carry: bytes, row: bytes) -> tuple[bytes, bytes]:
        if (kernel := self._ladder.climb(carry, row)) is None:
            raise _Diverged
        return kernel.results[0].tobytes(), kernel.results[1].tobytes()

    def _build(self, constants: list[int], guided: bool, steps: int) -> ca.Function:
        model, moving, n, m = self._model, self._moving, self._model.order, self._m
        k = len(model.plant.inputs)
        edges = np.cumsum([0, 1, k, k, m, m, n * m * guided]).tolist()
        carry = ca.MX.sym("carry", n + len(moving) * n)
        row = ca.MX.sym("row", edges[-1])
        dt, before, after, y, weights, gain = ca.vertsplit(row, edges)
        order = np.argsort(moving + constants).tolist()
        unit = ca.DM.eye(n)[constants, :]

        def whole(S: ca.MX) -> ca.MX:
            return ca.vertcat(S, unit)[order, :]

        noiseless = (ca.DM(n, n), 1)
        carried = flow(model, steps)(carry[:n], before, dt, 1e-3 * model.spread, *noiseless)
        x, Phi, *_, error = carried
        S = Phi[moving, :] @ whole(ca.reshape(carry[n:], -1, n))
        if not model.plant.estimator.linearises:  # a bound holds a state, as in the simulator
            low, high = model.bounds
            S *= ca.repmat(((x >= low) * (x <= high))[moving], 1, n)
            x = ca.fmin(ca.fmax(x, low), high)
        expected, H = model.measure(x, after)
        slope, miss = H @ whole(S), y - expected
        table = ca.horzcat(-slope, miss) * ca.repmat(weights, 1, n + 1)
        if guided:
            K = ca.reshape(gain, n, m)[moving, :]
            x = x + ca.vertcat(K @ miss, ca.DM(len(constants), 1))[order]
            S = S - K @ slope
        error = ca.if_else(ca.sum1(ca.fabs(x)) < 1e100, error / _LENIENCE, math.inf)
        results = [column([x, ca.vec(S)]), column([ca.vec(table.T)]), column([error, 0])]
        whole_step = ca.Function("predict", [carry, row, ca.MX.sym("none", 0)], results)
        return unrolled(whole_step, len(moving), steps)
