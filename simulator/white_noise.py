"""White noise as a random input to the plant's own equations. No covariance is worked out.

Over a piece of time, white noise is a series of orthonormal polynomials whose coefficients are
independent and normal. A plant that moves little within the piece feels only the first few terms.
"""

import math

import numpy as np

from estimators.arrays import Array
from estimators.model.symbols import Symbol

TERMS = 3
# A piece is at most this many time constants long. The terms left out then hold under 0.1 % of
# the variance.
_LONGEST_PIECE = 2.0
_SETTLING = 5.0  # time constants, after which a mode keeps nothing of the noise before
_MAX_PIECES = 1000


def integrals(s: Symbol) -> list[Symbol]:
    """From 0 to s, of Legendre's polynomials made orthonormal between 0 and 1."""
    return [s, math.sqrt(3) * s * (s - 1), math.sqrt(5) * s * (s - 1) * (2 * s - 1)]


def draw(root: Array, random: np.random.Generator, seconds: float) -> Array:
    """The coefficients for noise of intensity root root' over a piece, a row for each state."""
    return root @ random.standard_normal((len(root), TERMS)) / math.sqrt(seconds)


def pieces(jacobian: Array, seconds: float) -> list[float]:
    """The lengths to cut an interval into.

    Only the state at its end is looked at, so a fast mode needs short pieces only near the end.
    """
    size = seconds * abs(jacobian).sum(axis=1).max()  # no eigenvalue is larger
    if size <= _LONGEST_PIECE or not math.isfinite(size):
        return [seconds]
    modes = np.linalg.eigvals(jacobian)
    lengths: list[float] = []
    to_end = 0.0
    while len(lengths) < _MAX_PIECES:
        unsettled = -modes.real * to_end < _SETTLING
        fastest = float(abs(modes[unsettled]).max(initial=0))
        if fastest * (seconds - to_end) <= _LONGEST_PIECE:
            break
        lengths.append(_LONGEST_PIECE / fastest)
        to_end += lengths[-1]
    return [seconds - to_end, *reversed(lengths)]
