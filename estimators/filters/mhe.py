"""Moving-horizon estimation: the most probable path through the last samples, within bounds.

It rides on the EKF, which judges the readings, keeps the covariance and is the fallback. The
filter's state just before the window is the arrival cost. Its states within the window are
where `best_path` starts from.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.filters.best_path import Linearised, best_path
from estimators.model.noise import Noise, noise_sizes
from estimators.model.time_update import build_transition
from estimators.runtime.filter import Filter
from estimators.runtime.records import NOTICES, STATUSES, width
from estimators.runtime.step_size import Ladder
from estimators.runtime.triangles import unfold


class MovingHorizon:
    """Its state is the EKF's, and then a window of the last ones, each with what it fused."""

    def __init__(self, ekf: Filter) -> None:
        from scipy.linalg.lapack import dtrtri  # a service with an EKF does without SciPy

        self._invert_triangle = dtrtri
        self._ekf, self._layout, plant = ekf, ekf.layout, ekf.model.plant
        self._settings, self._parts = plant.estimator, ekf.layout.state
        self._head = width(self._parts)
        self._slots = slots = plant.estimator.horizon + 1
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
        n = model.order
        H = ca.diagcat(ca.MX(0, n), *(H for _, H in read))
        Phi, Q = (ca.diagcat(*ca.horzsplit(blocks, n)) for blocks in motion[1:])
        # Unlike the largest error, this mean of high order lets no NaN pass.
        error = ca.sum2(errors**16) ** (1 / 16)
        results = [ca.densify(each) for each in (motion[0], Phi, Q, h, H.T, error)]
        return ca.Function("linearise", [slots], results)

    @np.errstate(all="ignore")
    def _solve(self, window: Array, late: Callable[[], bool]) -> Array | None:
        """The newest state of the best path."""
        rows, mean, n = window.copy(), self._parts["mean"], self._layout.order
        start, y = rows[:, mean].flatten(), rows[1:, self._head :].ravel()
        known, size = np.isfinite(y), len(start)
        arrival_covariance = unfold(rows[0, self._parts["covariance"]], n)

        def linearise(path: Array) -> Linearised | None:
            rows[:, mean] = path.reshape(-1, n)
            if late() or (kernel := self._ladder.climb(rows.tobytes())) is None:
                return None
            ends, Phi, Q, h, H = map(np.frombuffer, kernel.results[:5])
            chain, S = np.eye(size), np.zeros((size, size))
            chain[n:, :-n] -= Phi.reshape(size - n, -1)
            S[:n, :n], S[n:, n:] = arrival_covariance, Q.reshape(size - n, -1)
            defect = np.concatenate([start[:n], ends]) - path
            transition, _ = self._invert_triangle(chain, lower=True, unitdiag=True)
            residual, H = (y - h)[known], H.reshape(-1, size)[known]
            return Linearised(path, defect, transition, S, residual, H)

        R = self._R[known][:, known]
        try:
            path = best_path(start, linearise, R, self._bounds, self._settings.iterations)
        except np.linalg.LinAlgError:
            return None
        return None if path is None else path[-n:]
