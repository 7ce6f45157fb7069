"""Fitting parameters, and each run's initial state, to logs by least squares."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy.optimize import least_squares

from estimators.arrays import Array
from estimators.calibration.intervals import Doubt, doubt
from estimators.calibration.prediction import Course, Predictor
from estimators.model.noise import noise_sizes
from estimators.progress import Progress
from estimators.runtime.estimator import kalman_filter
from estimators.runtime.step_size import Compiler
from estimators.runtime.triangles import fold
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant

Method = Literal["simulation", "filter"]
_LOOSE = 100
_DRIFTS = (1, 3, 10, 30, 100, 1000)
_EVALUATIONS = 150  # of one descent, at most


@dataclass(frozen=True)
class Solution:
    values: Array
    doubt: Doubt
    initial: list[dict[str, float]]
    errors: list[Array]
    """Of each run, by row and sensor, in units of the noise that was expected; NaN for none."""
    unknowns: int
    converged: bool


def solve(
    plant: Plant,
    runs: Sequence[Array],
    free: Sequence[str],
    method: Method,
    starts: int,
    compiler: Compiler | None,
    progress: Progress,
) -> Solution:
    """A free run from a poor guess has many false minima; a filter stays near the data whatever
    the parameters, and has few. So its optimum is one start, the plant file another, and any
    more are scattered about the best so far.
    """
    problem = _Problem(plant, runs, free, compiler)
    random = np.random.default_rng(0)
    tries = starts if free and method == "simulation" else 1
    guide = problem.start
    if method == "filter" or tries > 1:
        with problem.near_the_start():
            guide = problem.settle(guide, _LOOSE, [1], 1e-3).point
    if method == "filter":
        # A parameter that steps needs more drift than the file may give it, or the others pay.
        best = problem.settle(guide, 1, _DRIFTS, 1e-8)
    if method == "simulation":
        problem.use_simulation()
        best = problem.descend(problem.start)
    for attempt in range(1, tries):
        progress(attempt / tries)
        if attempt > 1:
            if best.cost < 1.5 * problem.readings:  # nothing but noise is left to explain
                break
            guide = best.point.copy()
            guide[: len(free)] *= np.exp(0.7 * random.standard_normal(len(free)))
        best = min(best, problem.descend(guide), key=lambda descent: descent.cost)
    if not np.isfinite(best.cost):
        raise InputError(
            f"{plant.name}: the model has no finite solution on these logs; start from better "
            "values with --set, or give its states `min` and `max`"
        )
    return problem.solution(best)


@dataclass(frozen=True)
class _Descent:
    point: Array
    cost: float
    converged: bool


class _Problem:
    """The unknowns are the free parameters, and then the rest of each run's initial state."""

    def __init__(
        self, plant: Plant, runs: Sequence[Array], free: Sequence[str], compiler: Compiler | None
    ) -> None:
        # A linear kind is about a point that the parameters would move, so they fit the equations.
        linear = plant.estimator.linearises and not free
        settings = plant.estimator.changed(kind="ekf", linear=linear, gate=None)
        parameters = plant.parameters | {
            name: plant.parameters[name].changed(estimate=True, drift=0.0) for name in free
        }
        plant = plant.changed(parameters=parameters, estimator=settings)
        self._kalman, self._compiler = kalman_filter(plant, compiler), compiler
        self._kalman.require_sound(runs[0])
        model = self._model = self._kalman.model
        self._names = list(plant.estimated)
        self._free = [self._names.index(name) for name in free]
        self._constants = [self._names.index(name) for name in free if name not in plant.motions]
        self._own = [i for i in range(model.order) if i not in self._free and model.initial_sd[i]]
        self._plain = [Course.of(model, samples) for samples in runs]
        self.readings = sum(np.count_nonzero(course.weights) for course in self._plain)
        if not self.readings:
            raise InputError("the logs hold no reading of any measurement")
        picked = self._free + self._own * len(runs)
        self.start, self._low, self._high = (v[picked] for v in (model.initial, *model.bounds))
        self._prior = 1 / model.spread[picked]
        self._prior[: len(free)] = 0
        self._scale = model.spread[picked]
        self._scale[: len(free)] = np.where(self.start, abs(self.start), self._scale)[: len(free)]
        self._predictors: dict[bool, Predictor] = {}

    @contextmanager
    def near_the_start(self) -> Iterator[None]:
        """A first long step must not carry a parameter to zero or across it."""
        bounds, count = (self._low, self._high), len(self._free)
        start, (low, high) = self.start[:count], (bound.copy() for bound in bounds)
        low[:count] = np.where(start > 0, np.maximum(low[:count], start / 30), low[:count])
        high[:count] = np.where(start < 0, np.minimum(high[:count], start / 30), high[:count])
        self._low, self._high = low, high
        yield
        self._low, self._high = bounds

    def use_simulation(self) -> None:
        self._use(self._plain, guided=False)

    def settle(
        self, point: Array, boost: float, drifts: Sequence[float], tolerance: float
    ) -> _Descent:
        """Descend with the filter's gains held, and renew them, until that gains nothing."""
        for _ in range(10):
            drift = min(drifts, key=partial(self._use_filter, point, boost)) if drifts[1:] else 1
            self._use_filter(point, boost, drift)
            before = np.sum(self._reduced(point)[:, -1] ** 2)
            found = self.descend(point, tolerance)
            point = found.point
            if not before - found.cost > max(1, 10 * tolerance * found.cost):
                break
        return found

    def _use_filter(self, point: Array, boost: float, drift: float) -> float:
        """Gives the deviance at that point.

        `boost` multiplies the states' variance, after giving each some; `drift` the parameters'.
        """
        model, kalman, parts = self._model, self._kalman, self._kalman.layout.state
        sizes, n = noise_sizes(model.plant), len(model.plant.states)
        if boost > 1:
            least = (1e-3 * model.spread[:n]) ** 2 / model.plant.period
            sizes[:n] = boost * np.maximum(sizes[:n], least)
        sizes[n : model.order] *= drift
        kalman.retune(sizes)
        courses, deviance = [], 0.0
        for run, course in enumerate(self._plain):
            state = np.frombuffer(kalman.initial).copy()
            state[parts["mean"]] = self._state(point, run)
            state[parts["covariance"]] = fold(np.diag(model.variance_floor))
            guided, log_likelihood = course.guided(kalman, state.tobytes())
            courses.append(guided)
            deviance -= 2 * log_likelihood
        self._use(courses, guided=True)
        return deviance

    def descend(self, start: Array, tolerance: float = 1e-8) -> _Descent:
        start = np.clip(start, self._low, self._high)
        latest: dict[bytes, Array] = {}

        def system(scaled: Array) -> Array:
            if (key := scaled.tobytes()) not in latest:
                latest.clear()
                latest[key] = self._reduced(self.start + (scaled - 1) * self._scale)
            return latest[key]

        def scaled(point: Array) -> Array:
            """Around 1, because the first step is as long as the starting point."""
            return 1 + (point - self.start) / self._scale

        if not np.isfinite(first := system(scaled(start))).all():
            return _Descent(start, np.inf, False)
        if not len(start):
            return _Descent(start, float(np.sum(first**2)), True)

        def residuals(z: Array) -> Array:
            return system(z)[:, -1]

        def jacobian(z: Array) -> Array:
            return system(z)[:, :-1] * self._scale

        found = least_squares(
            residuals,
            scaled(start),
            jacobian,
            (scaled(self._low), scaled(self._high)),
            ftol=tolerance,
            xtol=1e-10,
            gtol=1e-12,
            max_nfev=_EVALUATIONS,
        )
        point = np.clip(self.start + (found.x - 1) * self._scale, self._low, self._high)
        return _Descent(point, 2 * found.cost, found.status > 0)

    def solution(self, best: _Descent) -> Solution:
        series, errors, initial = [], [], []
        for run, course in enumerate(self._courses):
            table = self._predictor(state := self._state(best.point, run), course)
            assert table is not None
            known = course.weights > 0
            errors.append(np.where(known, table[:, :, -1], np.nan))
            own = (i for i in range(len(state)) if i not in self._free)
            initial.append({self._names[i]: float(state[i]) for i in own})
            patterns = [pattern.tobytes() for pattern in known.T]
            for pattern in dict.fromkeys(patterns):  # sensors that are read together
                sensors = [j for j, each in enumerate(patterns) if each == pattern]
                if (rows := known[:, sensors[0]]).any():
                    series.append(self._widened(table[rows][:, sensors], run))
        count = len(self._free)
        found = (
            doubt(series, self._prior**2, count) if count else Doubt(np.empty((0, 0)), np.empty(0))
        )
        return Solution(best.point[:count], found, initial, errors, len(best.point), best.converged)

    def _use(self, courses: list[Course], guided: bool) -> None:
        if guided not in self._predictors:
            predictor = Predictor(self._model, self._constants, guided, self._compiler)
            predictor.prepare(self._state(self.start, 0), courses[0])
            predictor.expect(30 * sum(len(course.rows) for course in courses))
            self._predictors[guided] = predictor
        self._courses, self._predictor = courses, self._predictors[guided]

    def _places(self, run: int) -> list[int]:
        """Among the unknowns: of the free parameters, and of this run's own."""
        count, own = len(self._free), len(self._own)
        return [*range(count), *range(count + run * own, count + (run + 1) * own)]

    def _state(self, point: Array, run: int) -> Array:
        state = self._model.initial
        state[self._free + self._own] = point[self._places(run)]
        return state

    def _widened(self, table: Array, run: int) -> Array:
        """From sensitivities by a run's state to those by all unknowns; the error stays last."""
        wide = np.zeros((*table.shape[:-1], len(self.start) + 1))
        wide[..., [*self._places(run), -1]] = table[..., [*self._free, *self._own, -1]]
        return wide

    def _reduced(self, point: Array) -> Array:
        """Jacobian and residuals, each run's cut down by QR to a few rows that are equivalent."""
        blocks = [np.column_stack([np.diag(self._prior), self._prior * (point - self.start)])]
        size = self._model.order + 1
        for run, course in enumerate(self._courses):
            square = np.full((size, size), np.nan)
            if (table := self._predictor(self._state(point, run), course)) is not None:
                triangle = np.asarray(np.linalg.qr(table.reshape(-1, size), "r"))
                square[:], square[: len(triangle)] = 0, triangle
            blocks.append(self._widened(square, run))
        return np.vstack(blocks)
