"""Fixed gains, in current-state form: x = prior + L (y - C prior). The predictor's is Phi L."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from estimators.analysis.observability import unobservable
from estimators.arrays import Array, Mask
from estimators.model.linear import Linear
from plant_configs.schema.errors import InputError

UNSETTLED_PERIODS = 2000
_STABILITY_MARGIN = 1e-7  # of a pole from the unit circle
_DIVERGED = 1e12  # a total variance, in units of the states' typical change
_RANDOM_DESIGNS = 200
_PRELIMINARY_GAIN = 0.3  # enough to part equal modes, in balanced units
_POLYNOMIAL_RTOL, _POLYNOMIAL_ATOL = 1e-6, 1e-8


class SteadyState(NamedTuple):
    gain: Array
    covariance: Array
    """After a reading."""
    settles: bool
    """If not, the two are those after UNSETTLED_PERIODS."""


def fixed_gain(linear: Linear) -> Array | None:
    """The gain that the plant file asks for, if any. Raises InputError.

    It has a column of zeros for each sensor that does not read on every tick.
    """
    settings = linear.model.plant.estimator
    if not settings.fixes_gain:
        return None
    return placed_gain(linear) if settings.kind == "luenberger" else stationary_gain(linear)


def stationary_gain(linear: Linear) -> Array:
    """The one that the Kalman gain settles to. Raises InputError."""
    plant, used = linear.model.plant, _every_tick(linear)
    Q, R = linear.noise
    C, R = linear.C[used], R[used][:, used]
    steady = solve_riccati(linear.sampled[0], C, Q, R, linear.model.typical_change)
    if not steady.settles:
        _, hidden = unobservable(linear, C, plant.estimated)
        needs_noise = "give every state some `noise` and every parameter some `drift`"
        cause = _cannot_see(hidden) if hidden else needs_noise
        raise InputError(f"{plant.name}: estimator.stationary: no such gain exists; {cause}")
    return _for_all_sensors(steady.gain, used)


def placed_gain(linear: Linear) -> Array:
    """The one that gives the error the plant file's poles. Raises InputError."""
    plant, used = linear.model.plant, _every_tick(linear)
    Phi, C, units = linear.sampled[0], linear.C[used], linear.model.typical_change
    _, hidden = unobservable(linear, C, plant.estimated)
    if hidden:
        cause = _cannot_see(hidden)
        raise InputError(f"{plant.name}: estimator.poles: cannot be placed, as {cause}")

    settings = plant.estimator
    poles = np.array([complex(pole) for pole in settings.poles or settings.continuous_poles])
    key = f"{plant.name}: estimator.{'poles' if settings.poles else 'continuous_poles'}"
    if len(poles) not in (1, len(Phi)):
        raise InputError(f"{key}: give {len(Phi)}, one for each state, or one for all")
    if not settings.poles:
        poles = np.exp(poles * (plant.period / plant.seconds_per_unit))

    # The error follows Phi - L (C Phi). States and sensors are balanced first.
    C_Phi = C @ Phi * units
    sensor_units = np.maximum(np.linalg.norm(C_Phi, axis=1), np.finfo(float).tiny)
    balanced = (Phi * units / units[:, None], C_Phi / sensor_units[:, None])
    L = _place_poles(*balanced, np.resize(poles, len(Phi)))
    if L is None:
        raise InputError(f'{key}: cannot be placed accurately; choose slower ones, or kind = "kf"')
    return _for_all_sensors(L * units[:, None] / sensor_units, used)


def solve_riccati(Phi: Array, C: Array, Q: Array, R: Array, units: Array) -> SteadyState:
    """P = Phi (P - P C' (C P C' + R)^-1 C P) Phi' + Q, solved with the states in these `units`."""
    from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

    n, sensor_sd, square = len(Phi), np.sqrt(np.diag(R)), np.outer(units, units)
    Phi, Q = Phi * units / units[:, None], (Q + Q.T) / 2 / square
    C, R = C * units / sensor_sd[:, None], R / np.outer(sensor_sd, sensor_sd)

    def corrected(P: Array) -> tuple[Array, Array]:
        L = np.linalg.solve(C @ P @ C.T + R, C @ P).T
        A = np.eye(n) - L @ C
        return L, A @ P @ A.T + L @ R @ L.T

    settles = False
    with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings(action="ignore"):
        prior = solve_discrete_are(Phi.T, C.T, Q, R) if len(C) else solve_discrete_lyapunov(Phi, Q)
        L, P = corrected(np.asarray(prior, float))
        settles = bool(abs(error_poles(Phi, C, L)).max() < 1 - _STABILITY_MARGIN)
    if not settles:
        L, P = corrected(np.eye(n))
        for _ in range(UNSETTLED_PERIODS):
            if np.trace(P) < _DIVERGED:
                L, P = corrected(Phi @ P @ Phi.T + Q)
    return SteadyState(L * units[:, None] / sensor_sd, P * square, settles)


def error_poles(Phi: Array, C: Array, L: Array) -> Array:
    return np.sort_complex(np.linalg.eigvals(Phi - L @ C @ Phi))  # type: ignore[return-value]


def _every_tick(linear: Linear) -> Mask:
    return np.array([each.every_tick for each in linear.model.plant.measurements.values()], bool)


def _for_all_sensors(gain: Array, used: Mask) -> Array:
    padded = np.zeros((len(gain), len(used)))
    padded[:, used] = gain
    return padded


def _cannot_see(hidden: list[str]) -> str:
    return f"the sensors cannot see {', '.join(hidden)}; `softsense check --place` may help"


def _place_poles(A: Array, C: Array, poles: Array) -> Array | None:
    """A small L that gives A - L C these eigenvalues.

    SciPy's method refuses a pole that repeats more often than there are sensors. Then the
    sensors are blended into one, after a little feedback to part equal modes (Heymann's lemma),
    and Ackermann's formula does the rest. The smallest of many such designs is taken.
    """
    from scipy.signal import place_poles

    polynomial = np.asarray(np.poly(poles).real, float)
    random = np.random.default_rng(0)

    def is_exact(L: Array) -> bool:
        if not np.isfinite(L).all():
            return False
        return np.allclose(np.poly(A - L @ C), polynomial, _POLYNOMIAL_RTOL, _POLYNOMIAL_ATOL)

    with warnings.catch_warnings(action="ignore"):
        with suppress(ValueError, np.linalg.LinAlgError):
            L = np.asarray(place_poles(A.T, C.T, np.real_if_close(poles)).gain_matrix.T)
            if is_exact(L):
                return L
        designs = []
        for attempt in range(_RANDOM_DESIGNS if len(C) > 1 else 1):
            size = _PRELIMINARY_GAIN if attempt % 2 else 0
            preliminary = random.normal(size=C.T.shape) * size
            blend = random.normal(size=len(C))
            with suppress(np.linalg.LinAlgError):
                gain = _ackermann(A - preliminary @ C, blend @ C, polynomial)
                designs.append(preliminary + np.outer(gain, blend))
        return min(filter(is_exact, designs), key=lambda L: float(np.linalg.norm(L)), default=None)


def _ackermann(A: Array, c: Array, polynomial: Array) -> Array:
    """For one sensor c: p(A) times the last column of the inverse observability matrix."""
    n = len(A)
    powers = [np.linalg.matrix_power(A, k) for k in range(n + 1)]
    last_column = np.linalg.solve([c @ power for power in powers[:n]], np.eye(n)[-1])
    return np.asarray(np.tensordot(polynomial[::-1], powers, 1) @ last_column)
