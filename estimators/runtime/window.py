"""Runs an MHE on packed rows. Its state is the EKF's, and then the window.

Each slot of the window is an earlier state with the readings that were fused into it.
"""

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.filters.mhe import AlongPath, Mhe, Window
from estimators.model.triangles import unfold
from estimators.progress import Progress, silently
from estimators.runtime.engine import Late
from estimators.runtime.records import STATUSES, width
from estimators.runtime.row import EstimateRow, StateRow
from estimators.runtime.runner import Runner
from estimators.runtime.step import build_transition
from estimators.runtime.step_size import StepSizeControl, scan

_ROWS_PER_REPORT = 200
_NORM_ORDER = 16  # so high a norm is near the largest error; unlike that, it lets no NaN pass


class WindowRunner:
    def __init__(self, mhe: Mhe, ekf: Runner) -> None:
        self._mhe, self._ekf, self._layout = mhe, ekf, ekf.layout
        self._state_width, self._slots = width(ekf.layout.state), mhe.horizon + 1
        self._no_readings = np.full(len(ekf.layout.sensors), np.nan).tobytes()
        self.step_size = StepSizeControl(
            ekf.model, self._build_along_path, ekf.step_size.may_compile
        )
        self.step_size.integrators = ekf.step_size.integrators
        self.initial = self.with_empty_window(ekf.initial)

    def with_empty_window(self, state: bytes) -> bytes:
        """The state with a window that has forgotten the past."""
        ekf_state = state[: len(self._ekf.initial)]
        return ekf_state + (ekf_state + self._no_readings) * self._slots

    def advance(self, state: bytes, sample: bytes, late: Late = None) -> tuple[bytes, bytes]:
        """`late` is asked before each iteration whether to give up."""
        ekf_state, window = state[: len(self._ekf.initial)], state[len(self._ekf.initial) :]
        slot_size = len(window) // self._slots
        with self._ekf.lock:
            for passed in self._ekf.bridge(ekf_state, sample):
                ekf_state, window = passed, window[slot_size:] + passed + self._no_readings
            ekf_state, packed = self._ekf.advance(ekf_state, sample)
            estimate = EstimateRow(self._layout.estimate, packed)
            if estimate.notice:  # the covariance was widened, which no model explains
                return self.with_empty_window(ekf_state), packed
            fused = estimate["status"] == STATUSES.index("fused")
            readings = np.where(fused, estimate["readings"], np.nan).tobytes()
            window = window[slot_size:]
            newest = self._solve(window + ekf_state + readings, late)
            if newest is None:
                estimate.notice = "fallback"
            else:
                refined = StateRow(self._layout.state, ekf_state)
                refined["mean"] = newest
                self._ekf.recovery.republish(refined, estimate)
                ekf_state = bytes(refined)
        return ekf_state + window + ekf_state + readings, bytes(estimate)

    def run(
        self,
        state: bytes,
        samples: Array,
        estimates: Array,
        states: Array | None = None,
        progress: Progress = silently,
    ) -> bytes:
        for start in range(0, len(samples), _ROWS_PER_REPORT):
            part = slice(start, start + _ROWS_PER_REPORT)
            state = scan(self.advance, state, samples, estimates, states, part)
            progress(start / len(samples))
        return state

    def after_outage(self, state: bytes, seconds: float) -> bytes:
        return self.with_empty_window(self._ekf.after_outage(state, seconds))

    def is_state(self, data: bytes) -> bool:
        return len(data) == len(self.initial)

    def _solve(self, packed: bytes, late: Late) -> Array | None:
        slots = np.frombuffer(packed).reshape(self._slots, -1).copy()
        parts, n = self._layout.state, self._layout.order
        window = Window(
            filtered=slots[:, parts["mean"]].flatten(),
            arrival_covariance=unfold(slots[0, parts["covariance"]], n),
            readings=slots[1:, self._state_width :].ravel(),
        )

        def evaluate(path: Array) -> AlongPath | None:
            slots[:, parts["mean"]] = path.reshape(-1, n)
            kernel = None if late and late() else self.step_size.first_accurate(slots.tobytes())
            if kernel is None:
                return None
            ends, Phi, Q, expected, H = map(np.frombuffer, kernel.results[:5])
            Phi, Q = Phi.reshape(len(ends), -1), Q.reshape(len(ends), -1)
            return AlongPath(ends, Phi, Q, expected, H.reshape(-1, len(path)))

        return self._mhe.solve(window, evaluate)

    def _build_along_path(self, substeps: int) -> ca.Function:
        """(the slots) -> the fields of AlongPath, and the integrator's error."""
        model, parts, N = self._ekf.model, self._layout.state, self._mhe.horizon
        n = model.order
        slots = ca.MX.sym("slots", self._state_width + len(self._layout.sensors), N + 1)
        transitions = build_transition(model, self._layout, substeps).map(N)
        ends, Phi, Q, errors = transitions(slots[: self._state_width, :N], slots[parts["time"], 1:])
        Phi, Q = ca.diagcat(*ca.horzsplit(Phi, n)), ca.diagcat(*ca.horzsplit(Q, n))
        measured = [
            model.measure(slots[parts["mean"], k], slots[parts["inputs"], k])
            for k in range(1, N + 1)
        ]
        expected = ca.vertcat(*(y for y, _ in measured))
        H = ca.diagcat(ca.MX(0, n), *(H for _, H in measured))
        error = ca.sum2(errors**_NORM_ORDER) ** (1 / _NORM_ORDER)
        results = [ca.densify(each) for each in (ends, Phi, Q, expected, H.T, error)]
        return ca.Function("along_path", [slots], results)
