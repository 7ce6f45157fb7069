"""Fitting parameters, and each run's initial state, to logs by least squares.

    minimise   sum over runs, rows and sensors of (e / sd)^2  +  sum of ((x0 - initial) / sd0)^2

The errors e are those of `prediction`. The second sum keeps each run's initial state near the
plant file's; the free parameters have no such prior. Thousands of rows that all show the same error
of the model would outvote it, so it is weighted by their redundancy. The minimiser is SciPy's
trust-region reflective method (Branch, Coleman and Li, SIAM J. Sci. Comput. 21, 1999), on exact
Jacobians.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Literal

import numpy as np
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

from estimators.arrays import Array, Mask
from estimators.calibration.fitting_data import FittingData
from estimators.calibration.intervals import Uncertainty, parameter_uncertainty, redundancy
from estimators.calibration.prediction import PredictionData, Predictor, for_free_run, for_one_step
from estimators.model.noise import noise_variances
from estimators.progress import Progress
from estimators.runtime.offline_filter import OfflineFilter
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant

Method = Literal["simulation", "filter"]

# The first filter has so many times the states' process noise, to stay near the data whatever the
# parameters. A state with none is first given this share of its scale in each period.
_NOISE_BOOST, _LEAST_NOISE = 100, 1e-3
# A parameter that steps needs more drift than the file may give it, or the others pay.
_DRIFT_FACTORS = (1, 3, 10, 30, 100, 1000)
_ROUGH, _FINE = 1e-3, 1e-8  # relative falls in cost that end a first and a final descent
_MAX_EVALUATIONS = 150  # of one descent
_EVALUATIONS_TO_GET_AHEAD = 40  # a further start that is still behind the best is then given up
_USUAL_EVALUATIONS = 30  # of a whole fit, by which to judge whether compiling pays
_USUAL_GAIN_UPDATES, _MAX_GAIN_UPDATES = 3, 10
_MAX_SHRINKING = 30  # of a parameter, in the first descent
_ONLY_NOISE_LEFT = 1.5  # cost per reading, where sensor noise alone would give 1
_REDUNDANT = 4  # less may be chance
_SCATTER = 0.7  # sd of the logarithm of a parameter at a further start: a factor of two


@dataclass(frozen=True)
class Solution:
    values: Array
    uncertainty: Uncertainty
    initial: list[dict[str, float]]
    initial_by_readings: list[dict[str, float]]
    """As it would be if each reading were independent evidence."""
    errors: list[Array]
    """Of each run, by row and sensor, in units of the noise that was expected; NaN for none."""
    unknowns: int
    converged: bool


@dataclass(frozen=True)
class _Minimum:
    point: Array
    cost: float
    converged: bool


def solve(
    plant: Plant,
    runs: Sequence[Array],
    free: Sequence[str],
    method: Method,
    starts: int,
    progress: Progress,
) -> Solution:
    # The matrices are so small that BLAS threads only wait for each other: on a busy computer
    # they make a fit twenty times as slow.
    with threadpool_limits(1):
        return _solve(_Problem(plant, runs, free), method, starts if free else 1, progress)


def _solve(problem: "_Problem", method: Method, starts: int, progress: Progress) -> Solution:
    if method == "filter":
        best = problem.minimise_prediction_error(problem.rough_fit(), 1, _DRIFT_FACTORS, _FINE)
    else:
        best = _best_free_run(problem, starts, progress)
    if not np.isfinite(best.cost):
        raise InputError(
            f"{problem.name}: the model has no finite solution on these logs; start from better "
            "values with --set, or give its states `min` and `max`"
        )
    return problem.solution(problem.with_prior_restored(best), best)


def _best_free_run(problem: "_Problem", starts: int, progress: Progress) -> _Minimum:
    """A free run from a poor guess has many false minima; a filter stays near the data whatever
    the parameters, and has few. So the plant file is one start, the filter's optimum another,
    and any more are scattered about the best so far.
    """
    random = np.random.default_rng(0)
    guess = problem.rough_fit() if starts > 1 else problem.start
    problem.use_free_run()
    best = problem.descend(problem.start)
    for attempt in range(1, starts):
        progress(attempt / starts)
        if attempt > 1:
            if best.cost < _ONLY_NOISE_LEFT * problem.readings:
                break
            guess = best.point.copy()
            factors = np.exp(_SCATTER * random.standard_normal(problem.free_count))
            guess[: problem.free_count] *= factors
        found = problem.descend(guess, evaluations=_EVALUATIONS_TO_GET_AHEAD)
        if found.cost < best.cost:
            best = found if found.converged else problem.descend(found.point)
    return best


def _with_free_as_states(plant: Plant, free: Sequence[str]) -> Plant:
    # A linear kind is about a point that the parameters would move, so they fit the equations.
    linear = plant.estimator.linearises and not free
    settings = plant.estimator.changed(kind="ekf", linear=linear)
    constants = {name: plant.parameters[name].changed(estimate=True, drift=0.0) for name in free}
    return plant.changed(parameters=plant.parameters | constants, estimator=settings)


class _Problem:
    """A `point` holds the unknowns: the free parameters, then each run's own initial state."""

    def __init__(self, plant: Plant, runs: Sequence[Array], free: Sequence[str]) -> None:
        plant = _with_free_as_states(plant, free)
        self.name = plant.name
        # A cost that is integrated roughly is not worth minimising finely.
        self._finest = min(_FINE * plant.estimator.tolerance**2, _ROUGH / 10)
        self._kalman = OfflineFilter(plant)
        self._kalman.require_sound(runs[0])
        model = self._model = self._kalman.model
        self._runs = [FittingData.of(model, samples) for samples in runs]
        self.readings = sum(np.count_nonzero(run.weights) for run in self._runs)
        if not self.readings:
            raise InputError("the logs hold no reading of any measurement")

        # Places in the model's state.
        self._names = list(plant.estimated)
        self._free = [self._names.index(name) for name in free]
        self._constants = [self._names.index(name) for name in free if name not in plant.motions]
        self._own = [i for i in range(model.order) if i not in self._free and model.initial_sd[i]]

        self.free_count = len(free)
        unknowns = self._free + self._own * len(runs)
        is_free = np.arange(len(unknowns)) < len(free)
        self.start, scale = model.initial[unknowns], model.typical_change[unknowns]
        self._low, self._high = (bound[unknowns] for bound in model.bounds)
        self._prior_weights = np.where(is_free, 0, 1 / scale)
        self._redundancy = 1.0
        self._scale = np.where(is_free & (self.start != 0), abs(self.start), scale)
        self._predictors: dict[Method, Predictor] = {}

    def rough_fit(self) -> Array:
        """A point near the optimum, by a filter that leans on the readings."""
        with self._signs_kept():
            return self.minimise_prediction_error(self.start, _NOISE_BOOST, [1], _ROUGH).point

    @contextmanager
    def _signs_kept(self) -> Iterator[None]:
        """A first long step must not carry a parameter to zero or across it."""
        low, high = self._low, self._high
        is_free = np.arange(len(self.start)) < self.free_count
        smallest = self.start / _MAX_SHRINKING
        self._low = np.where(is_free & (self.start > 0), np.maximum(low, smallest), low)
        self._high = np.where(is_free & (self.start < 0), np.minimum(high, smallest), high)
        yield
        self._low, self._high = low, high

    def minimise_prediction_error(
        self, point: Array, boost: float, drift_factors: Sequence[float], tolerance: float
    ) -> _Minimum:
        """Descend with the filter's gains held, and renew them, until that gains nothing."""
        rows = sum(len(run.times) for run in self._runs)
        self._kalman.prepare_for(_USUAL_GAIN_UPDATES * len(drift_factors) * rows)
        for _ in range(_MAX_GAIN_UPDATES):
            likeliest = drift_factors[0]
            if len(drift_factors) > 1:
                likeliest = min(drift_factors, key=partial(self._use_filter, point, boost))
            self._use_filter(point, boost, likeliest)
            cost_before = np.sum(self._jacobian_and_residuals(point)[:, -1] ** 2)
            found = self.descend(point, tolerance)
            point = found.point
            # A fall of 1 in a sum of squared standard errors is within chance.
            improved = cost_before - found.cost > max(1, 10 * tolerance * found.cost)
            if not improved:
                break
        return found

    def use_free_run(self) -> None:
        self._use("simulation", [for_free_run(run) for run in self._runs])

    def _use_filter(self, point: Array, boost: float, drift_factor: float) -> float:
        """Take the gains that the filter has at that point. Gives -2 log-likelihood.

        `boost` multiplies the states' noise variance, and `drift_factor` the parameters'.
        """
        model = self._model
        variances, n = noise_variances(model.plant), len(model.plant.states)
        if boost > 1:
            least = (_LEAST_NOISE * model.typical_change[:n]) ** 2 / model.plant.period
            variances[:n] = boost * np.maximum(variances[:n], least)
        variances[n : model.order] *= drift_factor
        self._kalman.set_noise(variances)
        prepared, deviance = [], 0.0
        for index, run in enumerate(self._runs):
            data, log_likelihood = for_one_step(run, self._kalman, self._state(point, index))
            prepared.append(data)
            deviance -= 2 * log_likelihood
        self._use("filter", prepared)
        return deviance

    def _use(self, method: Method, data: list[PredictionData]) -> None:
        if method not in self._predictors:
            start = self._state(self.start, 0)
            predictor = Predictor(self._model, self._constants, start, data[0])
            predictor.prepare_for(_USUAL_EVALUATIONS * sum(len(run.series) for run in data))
            self._predictors[method] = predictor
        self._data, self._predictor = data, self._predictors[method]

    def descend(
        self, start: Array, tolerance: float = _FINE, evaluations: int = _MAX_EVALUATIONS
    ) -> _Minimum:
        def scaled(point: Array) -> Array:
            """Around 1, because SciPy's first step is as long as the starting point."""
            return 1 + (point - self.start) / self._scale

        def unscaled(z: Array) -> Array:
            return self.start + (z - 1) * self._scale

        @lru_cache(maxsize=1)  # the Jacobian is asked for where the residuals just were
        def evaluated(*z: float) -> Array:
            return self._jacobian_and_residuals(unscaled(np.array(z)))

        def residuals(z: Array) -> Array:
            return evaluated(*z)[:, -1]

        def jacobian(z: Array) -> Array:
            return evaluated(*z)[:, :-1] * self._scale

        start = np.clip(start, self._low, self._high)
        at_start = evaluated(*scaled(start))
        if not np.isfinite(at_start).all():
            return _Minimum(start, np.inf, converged=False)
        if not len(start):
            return _Minimum(start, float(np.sum(at_start**2)), converged=True)
        found = least_squares(
            residuals,
            scaled(start),
            jacobian,
            (scaled(self._low), scaled(self._high)),
            ftol=max(tolerance, self._finest),
            xtol=1e-10,  # these two are so small that the fall in cost decides
            gtol=1e-12,
            max_nfev=evaluations,
        )
        point = np.clip(unscaled(found.x), self._low, self._high)
        return _Minimum(point, 2 * found.cost, converged=found.status > 0)

    def _jacobian_and_residuals(self, point: Array) -> Array:
        """[J r], with each run's rows cut down by QR to a few that have the same J'J and J'r."""
        weights = self._prior_weights * np.sqrt(self._redundancy)
        blocks = [np.column_stack([np.diag(weights), weights * (point - self.start)])]
        size = self._model.order + 1
        for index, data in enumerate(self._data):
            table = self._predictor(self._state(point, index), data)
            if table is None:
                square = np.full((size, size), np.nan)
            else:
                triangle = np.asarray(np.linalg.qr(table[data.weights > 0], "r"))
                square = np.zeros((size, size))
                square[: len(triangle)] = triangle
            blocks.append(self._by_all_unknowns(square, index))
        return np.vstack(blocks)

    def with_prior_restored(self, best: _Minimum) -> _Minimum:
        """If the errors are redundant, descend again with the initial sd counting for more."""
        found = redundancy([errors for _, errors in self._tables_and_errors(best)])
        if found < _REDUNDANT or not self._own:
            return best
        self._redundancy = found
        return self.descend(best.point)

    def solution(self, best: _Minimum, by_readings: _Minimum) -> Solution:
        series, errors = [], []
        for index, (table, of_run) in enumerate(self._tables_and_errors(best)):
            errors.append(of_run)
            for rows, sensors in _read_together(np.isfinite(of_run)):
                series.append(self._by_all_unknowns(table[rows][:, sensors], index))
        prior = self._prior_weights**2
        return Solution(
            values=best.point[: self.free_count],
            uncertainty=parameter_uncertainty(series, prior, self.free_count, self._redundancy),
            initial=self._initial_states(best),
            initial_by_readings=self._initial_states(by_readings),
            errors=errors,
            unknowns=len(best.point),
            converged=best.converged,
        )

    def _tables_and_errors(self, at: _Minimum) -> Iterator[tuple[Array, Array]]:
        """Of each run: what the predictor gives, and the errors alone, with NaN for none."""
        for index, data in enumerate(self._data):
            table = self._predictor(self._state(at.point, index), data)
            assert table is not None
            yield table, np.where(data.weights > 0, table[:, :, -1], np.nan)

    def _initial_states(self, at: _Minimum) -> list[dict[str, float]]:
        not_free = [i for i in range(self._model.order) if i not in self._free]
        states = (self._state(at.point, index) for index in range(len(self._runs)))
        return [{self._names[i]: float(state[i]) for i in not_free} for state in states]

    def _places(self, run: int) -> list[int]:
        """In a point: of the free parameters, and of this run's own initial state."""
        first = self.free_count + run * len(self._own)
        return [*range(self.free_count), *range(first, first + len(self._own))]

    def _state(self, point: Array, run: int) -> Array:
        state = self._model.initial
        state[self._free + self._own] = point[self._places(run)]
        return state

    def _by_all_unknowns(self, table: Array, run: int) -> Array:
        """From sensitivities by a run's state to those by all unknowns; the error stays last."""
        wide = np.zeros((*table.shape[:-1], len(self.start) + 1))
        wide[..., [*self._places(run), -1]] = table[..., [*self._free, *self._own, -1]]
        return wide


def _read_together(known: Mask) -> Iterator[tuple[Mask, list[int]]]:
    """Each group of sensors that have their readings in the same rows, with those rows."""
    left = list(range(known.shape[1]))
    while left:
        rows = known[:, left[0]]
        group = [sensor for sensor in left if np.array_equal(known[:, sensor], rows)]
        left = [sensor for sensor in left if sensor not in group]
        if rows.any():
            yield rows, group
