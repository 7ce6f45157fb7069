"""Which directions of a linear model's state its sensors can see."""

from collections.abc import Collection

import numpy as np

from estimators.arrays import Array
from estimators.model.linear import Linear
from plant_configs.schema.tables import GaussMarkovState, Plant

_ROUNDING = 1e-10  # a singular value below this, in balanced units, is no new direction
_EXACT_ZERO = 1e-13  # the same, where no products have added their rounding
_INVOLVED = 1e-6  # a quantity's share in the unobservable directions
_NO_COUPLING = 1e-30  # of the largest


def wanted(plant: Plant) -> list[str]:
    """All that is estimated, but for the deviations. Those die away, and only widen the bands."""
    return [n for n, entry in plant.estimated.items() if not isinstance(entry, GaussMarkovState)]


def unobservable(linear: Linear, C: Array, among: Collection[str]) -> tuple[int, list[str]]:
    """The observability rank of these quantities, and those that the sensors cannot settle.

    The observability matrix itself is never formed: its powers of A lose rank to rounding.
    """
    n, plant = len(among), linear.model.plant
    place_of = {name: i for i, name in enumerate(plant.estimated)}
    places = [place_of[name] for name in among]
    A = linear.A[np.ix_(places, places)]
    rates = A - np.eye(n) if plant.discrete else A
    A, C = _balanced(rates, C[:, places], linear.model.typical_change[places])
    # Directions that neither move anything nor are read, such as one parameter too many, are
    # found first, as the search below could blur them.
    known = _null_space(_unit_rows(np.vstack([A, C])))
    seen, fresh = np.empty((0, n)), C
    while len(fresh):
        for _ in range(2):  # Gram-Schmidt needs a second pass to undo its own rounding
            fresh = fresh - fresh @ known.T @ known
        _, sizes, directions = np.linalg.svd(fresh, full_matrices=False)
        fresh = directions[sizes > _ROUNDING][: n - len(known)]
        seen = np.vstack([seen, fresh])
        known = np.vstack([known, fresh])
        fresh = fresh @ A
    hidden = np.linalg.norm(_null_space(seen), axis=0) > _INVOLVED
    return len(seen), [name for name, lost in zip(among, hidden, strict=True) if lost]


def regular_sensors(linear: Linear) -> list[int]:
    sensors = linear.model.plant.measurements.values()
    return [j for j, sensor in enumerate(sensors) if sensor.regular]


def _balanced(A: Array, C: Array, units: Array) -> tuple[Array, Array]:
    """Rescaled to bring all couplings as near to 1 as can be, whatever the units and the sd."""
    n = len(A)
    whole = np.vstack([A * units / units[:, None], _unit_rows(C * units)])
    rows, columns = np.nonzero(abs(whole) > _NO_COUPLING * abs(whole).max(initial=0))
    # Unknowns: the logarithm of each state's and sensor's scale, and last that of time.
    terms = np.zeros((len(rows), len(whole) + 1))
    terms[np.arange(len(rows)), columns] += 1
    terms[np.arange(len(rows)), rows] -= 1
    terms[:, -1] = rows < n
    sizes = np.log(abs(whole[rows, columns]))
    scales = np.exp(np.linalg.lstsq(terms.T @ terms, -terms.T @ sizes)[0][:-1])
    whole = whole * scales[:n] / scales[:, None]
    return whole[:n] / (np.linalg.norm(whole[:n], 2) or 1), _unit_rows(whole[n:])


def _unit_rows(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    unit: Array = matrix / np.where(lengths > 0, lengths, 1)
    return unit


def _null_space(matrix: Array) -> Array:
    _, sizes, directions = np.linalg.svd(matrix)
    return np.asarray(directions[np.count_nonzero(sizes > _EXACT_ZERO) :])
