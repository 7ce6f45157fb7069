"""Ridge regression on the inputs' past, with its lags and its penalty chosen by cross-validation.

With Z the regressors, each divided by its sd, and N rows:

    b = (Z'Z + N penalty I)^-1 Z'y

Whole blocks of time are left out in turn, since neighbouring rows share their errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from estimators.arrays import Array
from estimators.identification.regression import Regression, blocks_of_time, mean_and_sd

MOST_SEARCHED = 400  # regressors; the search's time grows with their cube
_PENALTIES = 10.0 ** np.arange(-7, 1.1, 0.5)
_LAG_GROWTH = 1.4  # from one count of lags that is tried to the next
_WORTH_MORE_LAGS = 1.01  # times the least squared error; within that, the fewest lags win
_WORTH_EARLIER_LAGS = 1.002
_DIGITS = 6  # of a weight, so that a plant file stays readable


@dataclass(frozen=True)
class Choice:
    lags: range
    penalty: float


def choose(x: Array, y: Array, offered: range, find_first: bool, find_last: bool) -> Choice:
    """`x` has all inputs at each of the `offered` lags in turn."""
    folds, inputs = _folds(x, y), x.shape[1] // len(offered)

    def error(lags: range, penalty: float) -> float:
        columns = slice((lags.start - offered.start) * inputs, (lags.stop - offered.start) * inputs)
        return sum(fold.squared_error(columns, penalty) for fold in folds)

    def best_penalty(lags: range) -> tuple[float, float]:
        """Its error, and itself. Every other one is tried, and then the best one's neighbours."""
        errors = {i: error(lags, _PENALTIES[i]) for i in range(0, len(_PENALTIES), 2)}
        best = min(errors, key=errors.__getitem__)
        for i in {best - 1, best + 1} & set(range(len(_PENALTIES))):
            errors[i] = error(lags, _PENALTIES[i])
        return min((found, float(_PENALTIES[i])) for i, found in errors.items())

    counts = [len(offered)]
    while find_last and counts[0] > 1:
        counts.insert(0, int(counts[0] / _LAG_GROWTH))
    tried = {offered[:count]: best_penalty(offered[:count]) for count in counts}
    least, _ = min(tried.values())
    lags = next(each for each in tried if tried[each][0] <= _WORTH_MORE_LAGS * least)
    _, penalty = tried[lags]
    if find_first:
        errors = np.array([error(lags[skipped:], penalty) for skipped in range(len(lags))])
        lags = lags[np.flatnonzero(errors <= _WORTH_EARLIER_LAGS * errors.min())[-1] :]
    return Choice(lags, penalty)


def ridge_regression(x: Array, y: Array, penalty: float) -> Regression:
    mean, sd = mean_and_sd(x)
    Z = (x - mean) / sd
    weights = _solve(Z.T @ Z, Z.T @ (y - y.mean()), len(y) * penalty) / sd
    weights = np.array([float(f"{weight:.{_DIGITS}g}") for weight in weights])
    return Regression(len(weights), float(y.mean() - mean @ weights), weights)


@dataclass(frozen=True)
class _Fold:
    """The products of [Z y] with itself, about the means of the rows that are kept."""

    kept: Array
    left_out: Array
    kept_rows: int

    def squared_error(self, columns: slice, penalty: float) -> float:
        kept, left_out = self.kept, self.left_out
        b = _solve(kept[columns, columns], kept[columns, -1], self.kept_rows * penalty)
        error = (
            left_out[-1, -1] - 2 * b @ left_out[columns, -1] + b @ left_out[columns, columns] @ b
        )
        return abs(float(error))


def _folds(x: Array, y: Array) -> list[_Fold]:
    mean, sd = mean_and_sd(x)
    table = np.column_stack([(x - mean) / sd, y - y.mean()])
    whole, folds = table.T @ table, []
    for block in blocks_of_time(len(y)):
        part, kept_rows = table[block], len(y) - len(block)
        kept_mean = -part.sum(axis=0) / kept_rows
        kept = whole - part.T @ part - kept_rows * np.outer(kept_mean, kept_mean)
        folds.append(_Fold(kept, (part - kept_mean).T @ (part - kept_mean), kept_rows))
    return folds


def _solve(ZtZ: Array, Zty: Array, added: float) -> Array:
    factors = cho_factor(ZtZ + added * np.eye(len(ZtZ)), check_finite=False)
    return np.asarray(cho_solve(factors, Zty, check_finite=False))
