"""Identifying each output from the inputs' past alone: fit, validate, and fit to all.

The outputs may be sparse, as none of their past is used.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.identification.lag_search import MOST_SEARCHED, choose, ridge_regression
from estimators.identification.plant_tables import LaggedModel, lagged_tables
from estimators.identification.problem import Identified, Problem
from estimators.identification.regression import Regression, blocks_of_time, regress
from estimators.identification.residual_model import residual_model
from estimators.identification.signals import inputs_on_grid, nearest_results
from estimators.identification.static import slopes_at_the_mean
from estimators.identification.validation import Validation, rmse_and_fit, validation_verdict
from plant_configs.schema.errors import InputError

_FEWEST_RESULTS = 20
_SHARE_OF_LOG = 0.1  # that the search lets the lags span
_MOST_NUMBERS = 20_000_000  # in the regressors; past that, only every nth result is used


@dataclass(frozen=True)
class _Results:
    """Of one output."""

    ticks: NDArray[np.int_]
    values: Array

    def __getitem__(self, rows: slice) -> "_Results":
        return _Results(self.ticks[rows], self.values[rows])


def identify_lagged(
    problem: Problem, order: int | None, lags: int | None, delay: int | None
) -> Identified:
    """Ridge regression finds whichever of `lags` and `delay` is not given."""
    inputs = problem.input_names
    grid, u = inputs_on_grid(problem.source, problem.times, problem.inputs, problem.period)
    searched = max(min(MOST_SEARCHED // len(inputs), int(_SHARE_OF_LOG * len(u))), 1)
    offered = range(delay or 0, (delay or 0) + (lags or searched))
    if problem.method in ("pcr", "pls") and (order or 0) > len(inputs) * len(offered):
        raise InputError(f"--order: there are at most {len(inputs) * len(offered)} components")

    def fit(results: _Results) -> LaggedModel:
        stride = 1 + len(results.ticks) * len(offered) * len(inputs) // _MOST_NUMBERS
        some = results[::stride]
        x, used = _past(u, some.ticks, offered), offered
        method: Callable[[Array, Array], Regression]
        if problem.method == "ridge":
            find_first = delay is None and lags is None
            choice = choose(x, some.values, offered, find_first, find_last=lags is None)
            method, used = partial(ridge_regression, penalty=choice.penalty), choice.lags
        else:
            chosen = order or regress(x, some.values, problem.method, None).order
            method = partial(regress, method=problem.method, order=chosen)
        return _with_residual(method, u, used, results, stride)

    validated, final, validation, gains = {}, {}, {}, []
    columns = {"time": grid} | dict(zip(inputs, u.T, strict=True))
    one_sd_off = u.mean(axis=0) + np.outer([-1, 1], u.std(axis=0))
    for output in problem.outputs:
        name, results = output.name, _Results(*nearest_results(output, grid))
        fitted, held_out = problem.split(len(results.ticks), _FEWEST_RESULTS)
        signals = np.column_stack([u[results.ticks], results.values])
        problem.require_change([*inputs, name], signals[fitted])
        validated[name] = model = fit(results[fitted])
        predicted = _predicted(model.regression, u, results.ticks[held_out], model.lags)
        validation[name] = Validation(*rmse_and_fit(predicted, results.values[held_out]))
        final[name] = model = fit(results) if problem.holdout else model
        slopes = slopes_at_the_mean(model.regression, np.tile(one_sd_off, len(model.lags)))
        gains.append(slopes.reshape(-1, len(inputs)).sum(axis=0))
        columns[name] = np.full(len(grid), np.nan)
        columns[name][results.ticks] = results.values

    spans = [
        f"{name} is made from the inputs of {model.lags[0]} to {model.lags[-1]} steps before."
        for name, model in final.items()
    ]
    is_ridge = problem.method == "ridge"
    return Identified(
        tables=lagged_tables(final, inputs, u, problem.period),
        validated_tables=lagged_tables(validated, inputs, u, problem.period),
        columns=columns,
        order=max(len(m.lags) if is_ridge else m.regression.order for m in final.values()),
        gain=np.array(gains),
        validation=validation,
        verdict=spans + validation_verdict(validation, problem.holdout),
        delay=min(model.lags.start for model in final.values()),
    )


def _with_residual(
    method: Callable[[Array, Array], Regression],
    u: Array,
    lags: range,
    results: _Results,
    stride: int,
) -> LaggedModel:
    """The residual is modelled on the errors of fits that did not see them."""
    rows = np.arange(0, len(results.ticks), stride)
    x, y = _past(u, results.ticks[rows], lags), results.values[rows]
    blocks, errors = blocks_of_time(len(results.ticks)), []
    for block in blocks:
        others = (rows < block[0]) | (rows > block[-1])
        predicted = _predicted(method(x[others], y[others]), u, results.ticks[block], lags)
        errors.append(results.values[block] - predicted)
    residual = residual_model(results.ticks, np.concatenate(errors), blocks)
    is_sparse = bool(np.median(np.diff(results.ticks)) > 1)
    return LaggedModel(method(x, y), lags, residual, is_sparse)


def _predicted(regression: Regression, u: Array, ticks: NDArray[np.int_], lags: range) -> Array:
    parts = np.array_split(ticks, 1 + len(ticks) * len(lags) * u.shape[1] // _MOST_NUMBERS)
    return np.concatenate([regression(_past(u, part, lags)) for part in parts])


def _past(u: Array, ticks: NDArray[np.int_], lags: range) -> Array:
    """All inputs at each lag in turn. Before the log they are its first, as `delay` has them."""
    past: Array = u[np.maximum(ticks[:, None] - np.array(lags), 0)]
    return past.reshape(len(ticks), -1)
