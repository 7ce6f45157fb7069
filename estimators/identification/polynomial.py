"""A y = B/F u + C/D e by prediction error, one output at a time: ARX, ARMAX and Box-Jenkins."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.signal import lfilter

from estimators.arrays import Array
from estimators.identification.innovation import InnovationModel, input_blur, lagged

FAMILIES = {"arx": "ab", "armax": "abc", "bj": "bcdf"}
"""The polynomials that each has."""


def polynomial(u: Array, y: Array, degrees: Mapping[str, int], delay: int) -> InnovationModel:
    """`degrees` counts each polynomial's free coefficients; B's first acts after `delay` rows."""
    u0, size = u.mean(axis=0), u.std(axis=0)
    Phi, Gamma, L, y0, poles, found = [], [], [], [], [], []
    for output in y.T:
        structure = _Structure(
            (u - u0) / size, (output - output.mean()) / output.std(), degrees, delay
        )
        named = structure.fitted()
        A, C, D, F = (named[letter] for letter in "acdf")
        B = named["b"] * output.std() / size[:, None]
        # Over one denominator it is an ARMAX model, whose observer form is the innovation form.
        below = np.convolve(np.convolve(A, F), D)
        tops = [np.convolve(C, F), *(np.convolve(row, D) for row in B)]
        n = max(map(len, [below, *tops])) - 1
        below, noise, *driven = (np.pad(p, (0, n + 1 - len(p)))[1:] for p in (below, *tops))
        Phi.append(np.column_stack([-below, np.eye(n)[:, :-1]]))
        Gamma.append(np.column_stack(driven))
        L.append((noise - below)[:, None])
        y0.append(output.mean() + output.std() * named["offset"][0])
        poles.append(np.roots(np.convolve(A, F)))
        inputs = {f"b{i}": row.tolist() for i, row in enumerate(B, 1)}
        found.append({letter: named[letter].tolist() for letter in "acdf"} | inputs)
    return InnovationModel(
        Phi=block_diag(*Phi),
        Gamma=np.vstack(Gamma),
        L=block_diag(*L),
        C=block_diag(*(np.eye(1, len(block)) for block in Phi)),
        drift=np.zeros(sum(map(len, Phi))),
        u0=u0,
        y0=np.array(y0),
        poles=np.concatenate(poles),
        polynomials=found,
    )


class _Structure:
    def __init__(self, u: Array, y: Array, degrees: Mapping[str, int], delay: int) -> None:
        self._u, self._y, self._delay = u, y, delay
        self._sizes = {letter: degrees.get(letter, 0) for letter in "abcdf"}
        self._sizes |= {"b": self._sizes["b"] * u.shape[1], "offset": 1}
        self._blur = 0.0
        a, c, d, f = (self._sizes[letter] for letter in "acdf")
        self._memory = max(a + f + d, c + f, degrees["b"] + delay - 1 + d)

    def fitted(self) -> dict[str, Array]:
        """From two starts: the least-squares ARX model, and the same on low-passed signals."""
        found = []
        for smoothing in (0, 0.7):
            u, y = (lfilter([1], [1, -smoothing], s, axis=0) for s in (self._u, self._y[:, None]))
            order = self._sizes["a"] + self._sizes["f"]
            taps = self._sizes["b"] // u.shape[1]
            delays, first = range(self._delay, self._delay + taps), self._memory
            inputs = [lagged(column[:, None], delays, first) for column in u.T]
            causes = np.hstack([-lagged(y, range(1, order + 1), first), *inputs, y[first:] ** 0])
            guess = np.linalg.lstsq(causes, y[first:, 0])[0]
            if not smoothing:
                self._blur = input_blur(float((y[first:, 0] - causes @ guess).std()))
            start = {name: np.zeros(size) for name, size in self._sizes.items()}
            start["b"] = guess[order:-1]
            if self._sizes["f"]:
                start["f"] = _stable(np.r_[1, guess[:order]])[1:]
            else:
                start["a"] = guess[:order]
            packed = np.concatenate(list(start.values()))
            found.append(least_squares(self._errors, packed, x_scale="jac", max_nfev=200))
        return self._named(min(found, key=lambda result: result.cost).x)

    def _named(self, packed: Array) -> dict[str, Array]:
        parts = dict(
            zip(self._sizes, np.split(packed, np.cumsum(list(self._sizes.values()))), strict=False)
        )
        named = {letter: np.r_[1, parts[letter]] for letter in "acdf"}
        named |= {letter: _stable(named[letter]) for letter in "cf"}  # or no predictor exists
        B = np.pad(parts["b"].reshape(self._u.shape[1], -1), ((0, 0), (self._delay, 0)))
        return named | {"b": B, "offset": parts["offset"]}

    def _errors(self, packed: Array) -> Array:
        p = self._named(packed)
        driven = sum(lfilter(b, p["f"], u) for b, u in zip(p["b"], self._u.T, strict=True))
        errors = lfilter(p["d"], p["c"], lfilter(p["a"], [1], self._y - p["offset"]) - driven)
        # Whatever an unknown initial state can explain is no error.
        free = lfilter(
            [1], np.convolve(p["c"], p["f"]), np.eye(min(len(errors), 2000), self._memory), axis=0
        )
        head = errors[: len(free)]
        head -= free @ np.linalg.lstsq(free, head)[0]
        return np.concatenate([errors, self._blur * np.sqrt(len(errors)) * p["b"].ravel()])


def _stable(polynomial: Array) -> Array:
    """With any root outside the unit circle mirrored into it."""
    roots = np.roots(polynomial)
    if (abs(roots) < 1).all():
        return polynomial
    return np.asarray(np.poly([r if abs(r) < 1 else 0.9999 / r.conjugate() for r in roots]).real)
