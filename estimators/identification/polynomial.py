"""ARX, ARMAX and Box-Jenkins models by prediction error, one output at a time.

With polynomials in the delay, the model and its one-step prediction error are

    A y = B/F u + C/D e        e = D/C (A y - B/F u)

and the sum of the squares of e is minimised (Ljung, System Identification, 2nd ed., 1999,
sections 4.2 and 7.2).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.signal import lfilter

from estimators.arrays import Array
from estimators.identification.innovation_form import InnovationModel
from estimators.identification.regressors import assumed_input_noise, lagged

FAMILIES = {"arx": "ab", "armax": "abc", "bj": "bcdf"}
"""The polynomials that each has."""

_PREFILTER_POLE = 0.7  # ARX stresses high frequencies, so a second start is fitted to the low ones
_MAX_EVALUATIONS = 200  # from each start
_TRANSIENT_ROWS = 2000  # by which the initial state has stopped mattering
_JUST_INSIDE = 0.9999  # so that a root on the unit circle moves too


@dataclass(frozen=True)
class _Polynomials:
    """Coefficients by rising delay. B has a row for each input; the others start with 1."""

    A: Array
    B: Array
    C: Array
    D: Array
    F: Array
    offset: float


def polynomial(u: Array, y: Array, degrees: Mapping[str, int], delay: int) -> InnovationModel:
    """`degrees` counts each polynomial's free coefficients; B's first acts after `delay` rows."""
    models = [_fit_output(u, output, degrees, delay) for output in y.T]
    Phi, Gamma, L = zip(*map(_observer_form, models), strict=True)
    return InnovationModel(
        Phi=block_diag(*Phi),
        Gamma=np.vstack(Gamma),
        L=block_diag(*L),
        C=block_diag(*(np.eye(1, len(block)) for block in Phi)),
        offset=np.zeros(sum(map(len, Phi))),
        u0=u.mean(axis=0),
        y0=np.array([model.offset for model in models]),
        poles=np.concatenate([np.roots(np.convolve(model.A, model.F)) for model in models]),
        polynomials=[_by_letter(model) for model in models],
    )


def _fit_output(u: Array, y: Array, degrees: Mapping[str, int], delay: int) -> _Polynomials:
    """Fitted to standardised signals, and scaled back."""
    u_sd, y_sd = u.std(axis=0), y.std()
    p = _PredictionError((u - u.mean(axis=0)) / u_sd, (y - y.mean()) / y_sd, degrees, delay).fit()
    return _Polynomials(p.A, p.B * y_sd / u_sd[:, None], p.C, p.D, p.F, y.mean() + y_sd * p.offset)


def _observer_form(p: _Polynomials) -> tuple[Array, Array, Array]:
    """Phi, Gamma and L of the ARMAX model A F D y = B D u + C F e."""
    denominator = np.convolve(np.convolve(p.A, p.F), p.D)
    of_noise = np.convolve(p.C, p.F)
    of_inputs = [np.convolve(row, p.D) for row in p.B]
    n = max(len(denominator), len(of_noise), len(of_inputs[0])) - 1

    def delayed_terms(coefficients: Array) -> Array:
        return np.pad(coefficients, (0, n + 1 - len(coefficients)))[1:]

    a = delayed_terms(denominator)
    Phi = np.column_stack([-a, np.eye(n)[:, :-1]])
    Gamma = np.column_stack([delayed_terms(row) for row in of_inputs])
    return Phi, Gamma, (delayed_terms(of_noise) - a)[:, None]


def _by_letter(p: _Polynomials) -> dict[str, list[float]]:
    named = {"a": p.A, "c": p.C, "d": p.D, "f": p.F}
    named |= {f"b{i}": row for i, row in enumerate(p.B, 1)}
    return {letter: coefficients.tolist() for letter, coefficients in named.items()}


class _PredictionError:
    """The unknowns are the free coefficients of A, B, C, D and F in turn, then the offset."""

    def __init__(self, u: Array, y: Array, degrees: Mapping[str, int], delay: int) -> None:
        self._u, self._y, self._delay = u, y, delay
        na, nb, nc, nd, nf = (degrees.get(letter, 0) for letter in "abcdf")
        self._counts = {"a": na, "b": nb * u.shape[1], "c": nc, "d": nd, "f": nf, "offset": 1}
        self._input_lags = range(delay, delay + nb)
        self._order = max(na + nf + nd, nc + nf, nb + delay - 1 + nd)

    def fit(self) -> _Polynomials:
        """From two starts: the least-squares ARX model, and the same on low-passed signals."""
        plain, arx_error = self._arx_start(prefilter_pole=0)
        low_passed, _ = self._arx_start(_PREFILTER_POLE)
        noise = assumed_input_noise(arx_error)
        results = [
            least_squares(
                self._residuals, start, x_scale="jac", max_nfev=_MAX_EVALUATIONS, args=(noise,)
            )
            for start in (plain, low_passed)
        ]
        return self._polynomials(min(results, key=lambda result: result.cost).x)

    def _arx_start(self, prefilter_pole: float) -> tuple[Array, float]:
        """The unknowns, and the sd of the ARX model's residuals."""
        u = lfilter([1], [1, -prefilter_pole], self._u, axis=0)
        y = lfilter([1], [1, -prefilter_pole], self._y[:, None], axis=0)
        poles, first = self._counts["a"] + self._counts["f"], self._order
        past_outputs = lagged(y, range(1, poles + 1), first)
        past_inputs = [lagged(column[:, None], self._input_lags, first) for column in u.T]
        regressors = np.hstack([-past_outputs, *past_inputs, np.ones_like(y[first:])])
        arx = np.linalg.lstsq(regressors, y[first:, 0])[0]

        start = {name: np.zeros(count) for name, count in self._counts.items()}
        start["b"] = arx[poles:-1]
        if self._counts["f"]:
            start["f"] = _stable(np.append(1, arx[:poles]))[1:]
        else:
            start["a"] = arx[:poles]
        return np.concatenate(list(start.values())), float((y[first:, 0] - regressors @ arx).std())

    def _polynomials(self, unknowns: Array) -> _Polynomials:
        ends = np.cumsum(list(self._counts.values()))
        a, b, c, d, f, offset = np.split(unknowns, ends[:-1])
        return _Polynomials(
            A=np.append(1, a),
            B=np.pad(b.reshape(self._u.shape[1], -1), ((0, 0), (self._delay, 0))),
            C=_stable(np.append(1, c)),  # no predictor exists unless C and F are stable
            D=np.append(1, d),
            F=_stable(np.append(1, f)),
            offset=offset[0],
        )

    def _residuals(self, unknowns: Array, input_noise: float) -> Array:
        p = self._polynomials(unknowns)
        forced = sum(lfilter(b, p.F, u) for b, u in zip(p.B, self._u.T, strict=True))
        errors = lfilter(p.D, p.C, lfilter(p.A, [1], self._y - p.offset) - forced)
        # Whatever an unknown initial state can explain is no error.
        first = errors[:_TRANSIENT_ROWS]
        impulses = np.eye(len(first), self._order)
        transients = lfilter([1], np.convolve(p.C, p.F), impulses, axis=0)
        first -= transients @ np.linalg.lstsq(transients, first)[0]
        ridge_penalty = input_noise * np.sqrt(len(errors)) * p.B.ravel()
        return np.concatenate([errors, ridge_penalty])


def _stable(polynomial: Array) -> Array:
    """With any root outside the unit circle mirrored into it."""
    roots = np.roots(polynomial)
    if (abs(roots) < 1).all():
        return polynomial
    mirrored = [root if abs(root) < 1 else _JUST_INSIDE / root.conjugate() for root in roots]
    return np.asarray(np.poly(mirrored).real)
