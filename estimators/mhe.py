"""Moving-horizon estimation: the most probable path through the last samples, within bounds.

It rides on the EKF, which judges the readings, keeps the covariance and is the fallback. The
filter's state just before the window is the arrival cost. Each Gauss-Newton round linearises
along the path, conditions the Gaussian over the whole path on all readings, and projects it
onto the bounds. No covariance is inverted, so states without noise need no special care.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from estimators.filter import Filter
from estimators.ladder import Ladder
from estimators.noise import Noise, noise_sizes
from estimators.records import NOTICES, STATUSES, Array, width
from estimators.recovery import project
from estimators.time_update import build_transition
from estimators.triangles import unfold

_SETTLED = 1e-2  # standard deviations; the round after that would move far less again


class MovingHorizon:
    """Its state is the EKF's, and then a window of the last ones, each with what it fused."""

    def __init__(self, ekf: Filter) -> None:
        self._ekf, self._layout, plant = ekf, ekf.layout, ekf.model.plant
        self._settings, self._parts = plant.estimator, ekf.layout.state
        self._head = width(self._parts)
        slots = plant.estimator.horizon + 1
        n = ekf.layout.order
        self._slots, self._unit = slots, np.eye(slots * n)
        self._bounds = [np.tile(bound, slots) for bound in ekf.bounds]
        sensors = Noise.of(plant, ca.DM(noise_sizes(plant))).sensors.full()
        self._R = np.kron(np.eye(slots - 1), sensors)
        self._ladder = Ladder(ekf.model, self._linearisation)
        self._ladder.rungs = ekf.ladder.rungs
        self.initial = self.restarted(ekf.initial)

    def restarted(self, state: bytes) -> bytes:
        """The state with a window that has forgotten the past."""
        head = state[: 8 * self._head]
        return head + (head + np.full(len(self._layout.sensors), np.nan).tobytes()) * self._slots

    def advance(
        self, state: bytes, sample: bytes, late: Callable[[], bool] = lambda: False
    ) -> tuple[bytes, bytes]:
        """`late` is asked before each round whether to give up."""
        head, window = state[: 8 * self._head], state[8 * self._head :]
        slot, report = len(window) // self._slots, self._layout.estimate
        with self._ekf.lock:
            for passed in self._ekf.bridge(head, sample):
                head, window = passed, window[slot:] + self.restarted(passed)[-slot:]
            head, packed = self._ekf.advance(head, sample)
            estimate = np.frombuffer(packed).copy()
            if estimate[report["notice"]][0]:  # the doubt was widened, which no model explains
                return self.restarted(head), packed
            fused = estimate[report["status"]] == STATUSES.index("fused")
            readings = np.where(fused, estimate[report["readings"]], np.nan)
            rows = np.frombuffer(window[slot:] + head + readings.tobytes())
            rows = rows.reshape(self._slots, -1).copy()
            if (newest := self._solve(rows, late)) is None:
                estimate[report["notice"]] = NOTICES.index("fallback")
            else:
                rows[-1, self._parts["mean"]] = newest
                self._ekf.describe(rows[-1], estimate)
        return rows[-1, : self._head].tobytes() + rows.tobytes(), estimate.tobytes()

    def _linearisation(self, steps: int) -> ca.Function:
        """(slots, by rows) -> each interval's end, Phi and Q; each reading's h and H; the error."""
        model, parts, N = self._ekf.model, self._parts, self._slots - 1
        slots = ca.MX.sym("slots", self._head + len(self._layout.sensors), N + 1)
        transition = build_transition(model, self._layout, steps).map(N)
        *motion, errors = transition(slots[: self._head, :N], slots[parts["time"], 1:])
        read = [
            model.measure(slots[parts["mean"], j], slots[parts["inputs"], j])
            for j in range(1, N + 1)
        ]
        h = ca.vertcat(*(y for y, _ in read))
        H = ca.diagcat(*(H for _, H in read))
        n = model.order
        Phi, Q = (ca.diagcat(*ca.horzsplit(blocks, n)) for blocks in motion[1:])
        # Unlike the largest error, this mean of high order lets no NaN pass.
        error = ca.sum2(errors**16) ** (1 / 16)
        results = [ca.densify(each) for each in (motion[0], Phi, Q, h, H.T, error)]
        return ca.Function("linearise", [slots], results)

    @np.errstate(all="ignore")
    def _solve(self, window: Array, late: Callable[[], bool]) -> Array | None:
        """The newest state of the best path."""
        rows, mean, n = window.copy(), self._parts["mean"], self._layout.order
        arrival, y = rows[0, mean].copy(), rows[1:, self._head :].ravel()
        known, size = np.isfinite(y), rows[:, mean].size
        R = self._R[known][:, known]
        sources, chain = np.zeros((size, size)), np.eye(size)
        sources[:n, :n] = unfold(rows[0, self._parts["covariance"]], n)
        for _ in range(self._settings.iterations):
            if late() or (kernel := self._ladder.climb(rows.tobytes())) is None:
                return None
            ends, Phi, Q, h, H = map(np.frombuffer, kernel.results[:5])
            path, H = rows[:, mean].ravel(), H.reshape(-1, size - n)[known]
            chain[n:, :-n] = self._unit[n:, :-n] - Phi.reshape(size - n, -1)
            sources[n:, n:] = Q.reshape(size - n, -1)
            try:
                spread = np.linalg.inv(chain)
                shift = spread @ (np.concatenate([arrival, ends]) - path)
                P = spread @ sources @ spread.T
                PHt = P[:, n:] @ H.T
                K = np.linalg.solve(H @ PHt[n:] + R, PHt.T).T
                best = path + shift + K @ ((y - h)[known] - H @ shift[n:])
                P += np.diag(1e-12 * np.diag(P)) - K @ PHt.T
                best = project(best, P, *self._bounds)
            except np.linalg.LinAlgError:
                return None
            rows[:, mean] = best.reshape(-1, n)
            if (abs(best - path) <= _SETTLED * np.sqrt(np.diag(P)) + 1e-12 * abs(best)).all():
                return rows[-1, mean]
        return None
