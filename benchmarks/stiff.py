"""A filter's whole step on a stiff plant, against SciPy's Radau on the prediction alone."""

from functools import partial

import numpy as np

from benchmarks.stiff_problems import ROBERTSON, with_radau
from benchmarks.timing import Rows, fastest
from estimators.arrays import Array
from softsense import Estimator, FilterState, Sample

_STEPS = 40
_TOLERANCES = np.logspace(-2, -10, 17)
_EXACT = 1e-12


def stiff_step() -> Rows:
    """Radau gets the loosest tolerance at which its worst state is as near the truth as ours."""
    estimator = Estimator(ROBERTSON.plant)

    def ours() -> list[FilterState]:
        states = [estimator.initial_state()]
        for time in range(_STEPS + 1):
            state, estimate = estimator.step(states[-1], Sample(time))
            estimate.value("y")
            states.append(state)
        return states[1:]

    path = np.array([state.mean for state in ours()])

    def radau(tolerance: float) -> Array:
        return np.array([with_radau(ROBERTSON, x, 1, tolerance, noise=False)[0] for x in path[:-1]])

    exact = radau(_EXACT)

    def error(ends: Array) -> float:
        return float(abs(ends / exact - 1).max())

    tolerance = next(each for each in _TOLERANCES if error(radau(each)) <= error(path[1:]))
    for _ in range(20):  # until every integrator in use has become machine code
        ours()
    took = fastest({"ours": ours, "Radau": partial(radau, tolerance)})
    ratio = took["Radau"] / took["ours"]
    a, b = (f"{seconds / _STEPS * 1e6:.0f}" for seconds in took.values())
    measured = f"{ratio:.0f}x ({a} against {b} us, both within {error(path[1:]):.0e})"
    yield "Step on Robertson's problem", "30x Radau with its sensitivities", measured, ratio >= 30
