"""Fixed gains, in current-state form: x = prior + L (y - C prior). The predictor's is Phi L."""

import warnings
from contextlib import suppress

import numpy as np

from estimators.analysis.observability import blind_spots
from estimators.arrays import Array
from estimators.model.linear import Linear
from plant_configs.schema.errors import InputError

UNSETTLED_PERIODS = 2000


def fixed_gain(linear: Linear) -> Array | None:
    """The gain that the plant file asks for, if any. Raises InputError."""
    plant = linear.model.plant
    if not plant.estimator.fixes_gain:
        return None
    used = np.array([sensor.every_tick for sensor in plant.measurements.values()], bool)
    (Q, R), Phi, C = linear.noise, linear.sampled[0], linear.C[used]
    hidden = blind_spots(linear, C)[1]
    unseen = f"the sensors cannot see {', '.join(hidden)}; `softsense check --place` may help"
    gain = np.zeros(linear.C.T.shape)
    if plant.estimator.kind == "luenberger":
        if hidden:
            raise InputError(f"{plant.name}: estimator.poles: cannot be placed, as {unseen}")
        gain[:, used] = _observer(linear, C)
        return gain
    gain[:, used], _, settles = stationary(Phi, C, Q, R[used][:, used], linear.model.spread)
    if not settles:
        cause = (
            unseen if hidden else "give every state some `noise` and every parameter some `drift`"
        )
        raise InputError(f"{plant.name}: estimator.stationary: no such gain exists; {cause}")
    return gain


def stationary(
    Phi: Array, C: Array, Q: Array, R: Array, spread: Array
) -> tuple[Array, Array, bool]:
    """The Kalman gain, the covariance after a reading, and whether they settle.

    If they do not, they are those after UNSETTLED_PERIODS from a doubt of `spread`.
    """
    from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

    n = len(Phi)
    noise = np.sqrt(np.diag(R))
    square = np.outer(spread, spread)
    Phi, Q = Phi * spread / spread[:, None], (Q + Q.T) / 2 / square
    C, R = C * spread / noise[:, None], R / np.outer(noise, noise)

    def corrected(P: Array) -> tuple[Array, Array]:
        L = np.linalg.solve(C @ P @ C.T + R, C @ P).T
        A = np.eye(n) - L @ C
        return L, A @ P @ A.T + L @ R @ L.T

    settles = False
    with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings(action="ignore"):
        prior = solve_discrete_are(Phi.T, C.T, Q, R) if len(C) else solve_discrete_lyapunov(Phi, Q)
        L, P = corrected(np.asarray(prior, float))
        settles = bool(abs(error_poles(Phi, C, L)).max() < 1 - 1e-7)
    if not settles:
        L, P = corrected(np.eye(n))
        for _ in range(UNSETTLED_PERIODS):
            if np.trace(P) < 1e12:
                L, P = corrected(Phi @ P @ Phi.T + Q)
    return L * spread[:, None] / noise, P * square, settles


def error_poles(Phi: Array, C: Array, L: Array) -> Array:
    return np.sort_complex(np.linalg.eigvals(Phi - L @ C @ Phi))  # type: ignore[return-value]


def _observer(linear: Linear, C: Array) -> Array:
    plant, spread, Phi = linear.model.plant, linear.model.spread, linear.sampled[0]
    settings, step = plant.estimator, plant.period / plant.seconds_per_unit
    poles = np.array([complex(pole) for pole in settings.poles or settings.continuous_poles])
    key = f"{plant.name}: estimator.{'poles' if settings.poles else 'continuous_poles'}"
    if len(poles) not in (1, len(Phi)):
        raise InputError(f"{key}: give {len(Phi)}, one for each state, or one for all")
    poles = np.resize(poles if settings.poles else np.exp(poles * step), len(Phi))
    seen = C @ Phi * spread
    sizes = np.maximum(np.linalg.norm(seen, axis=1), 1e-300)
    L = _place(Phi * spread / spread[:, None], seen / sizes[:, None], poles)
    if L is None:
        raise InputError(f'{key}: cannot be placed accurately; choose slower ones, or kind = "kf"')
    placed: Array = L * spread[:, None] / sizes
    return placed


def _place(A: Array, C: Array, poles: Array) -> Array | None:
    """A small L that gives A - L C these eigenvalues.

    SciPy's method refuses a pole that repeats more often than there are sensors. Then the
    sensors are blended into one, after a little feedback to part equal modes (Heymann's lemma),
    and Ackermann's formula does the rest.
    """
    from scipy.signal import place_poles

    n = len(A)
    wanted = np.poly(poles).real
    random = np.random.default_rng(0)

    def exact(L: Array) -> bool:
        return bool(np.isfinite(L).all() and np.allclose(np.poly(A - L @ C), wanted, 1e-6, 1e-8))

    with warnings.catch_warnings(action="ignore"):
        with suppress(ValueError, np.linalg.LinAlgError):
            if exact(L := np.asarray(place_poles(A.T, C.T, np.real_if_close(poles)).gain_matrix.T)):
                return L
        candidates = []
        for attempt in range(200 if len(C) > 1 else 1):
            first = random.normal(size=C.T.shape) * 0.3 * (attempt % 2)
            blend, F = random.normal(size=len(C)), A - first @ C
            powers = [np.linalg.matrix_power(F, k) for k in range(n + 1)]
            with suppress(np.linalg.LinAlgError):
                last = np.linalg.solve([blend @ C @ power for power in powers[:n]], np.eye(n)[-1])
                gain = np.tensordot(wanted[::-1], powers, 1) @ last
                candidates.append(first + np.outer(gain, blend))
        return min(filter(exact, candidates), key=lambda L: float(np.linalg.norm(L)), default=None)
