"""The rare changes to a state that a step hands back to Python, made on packed rows."""

import math
from functools import cached_property

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.filters.bounds import project
from estimators.filters.gating import after_unreliable_prediction, must_reopen
from estimators.filters.inflation import after_jump
from estimators.filters.inputs import believed_inputs
from estimators.filters.interface import Gaussian
from estimators.filters.iterated import iterated_correction
from estimators.filters.sensor_memory import Trust
from estimators.model.angles import shortest, wraps
from estimators.model.equations import Model
from estimators.model.noise import correlation, measurement_covariance
from estimators.runtime.kernel import Kernel
from estimators.runtime.packed_gate import pack_trust, unpack_trust
from estimators.runtime.records import QUALITIES, STATUSES, Layout
from estimators.runtime.row import EstimateRow, Row, StateRow
from estimators.runtime.step import build_outputs


class Recovery:
    """Its methods change rows in place."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model, self._layout, self._bounds = model, layout, model.bounds

    @cached_property
    def initial(self) -> bytes:
        """The state with the plant file's initial values and sd."""
        model = self._model
        P = correlation(model.plant.covariance.parameters, model.plant.estimated)
        P *= np.outer(model.initial_sd, model.initial_sd)
        np.fill_diagonal(P, np.maximum(np.diag(P), model.variance_floor))
        state = StateRow(self._layout.state)
        state["inputs"], state["mean"], state.P = model.nominal_inputs, model.initial, P
        state["misfit"] = pack_trust(Trust(unproven=1))
        return bytes(state)

    @np.errstate(all="ignore")
    def reopen_and_project(self, state: StateRow, estimate: EstimateRow) -> None:
        """Reopen the gate where it is due, and restore the bounds. Raises LinAlgError."""
        P, shut_out = state.P, must_reopen(state["streak"])
        if shut_out.any():
            H = self._model.measure(state["mean"], state["inputs"])[1].full()
            state.P = P = after_jump(P, self._model, H[shut_out], estimate["innovation"][shut_out])
            state["streak"][shut_out] = 0
            estimate.notice = "reopened"
        state["mean"] = project(state["mean"], P, *self._bounds)
        self.republish(state, estimate)

    @np.errstate(all="ignore")
    def iterate_correction(
        self, prior: StateRow, state: StateRow, estimate: EstimateRow, variances: Array
    ) -> None:
        """With these `noise_variances`. Raises LinAlgError."""
        plant, fused = self._model.plant, estimate["status"] == STATUSES.index("fused")

        def residual(x: Array) -> tuple[Array, Array]:
            self._measure(x.tobytes(), state["inputs"].tobytes())
            expected, H = map(np.array, self._measure.numbers)
            e = np.array(list(map(shortest, estimate["readings"] - expected, wraps(plant))))
            return e[fused], H.reshape(len(e), -1)[fused]

        R = measurement_covariance(plant, variances)[fused][:, fused]
        state["mean"], state.P = iterated_correction(
            Gaussian(prior["mean"], prior.P), residual, R, plant.estimator.iterations
        )

    def unsettle_sensors(self, state: StateRow, lost: bool) -> None:
        trust = after_unreliable_prediction(self._model.plant, unpack_trust(state["misfit"]), lost)
        state["misfit"] = pack_trust(trust)

    def republish(self, state: StateRow, estimate: EstimateRow) -> None:
        """Bring the estimate in line with a state that was changed."""
        if self._model.plant.estimator.form == "current":
            self._publish(state, estimate)

    def reset(self, broken: StateRow) -> StateRow:
        """The initial state, with the inputs that the broken one had."""
        state = StateRow(self._layout.state, self.initial)
        state["inputs"], state["resets"] = broken["inputs"], broken["resets"] + 1
        return state

    def estimate_without_model(self, state: StateRow, sample: Row) -> EstimateRow:
        """The state's own values, when the model has no answer at the sample's inputs."""
        given = map(ca.DM, (sample["inputs"], sample["delayed"], state["inputs"]))
        u, held = believed_inputs(self._model.plant, *given)
        state["time"], state["inputs"] = sample["time"], u.full().ravel()

        estimate, readings = EstimateRow(self._layout.estimate), sample["readings"]
        estimate["time"], estimate["resets"] = state["time"], state["resets"]
        estimate["inputs"] = state["inputs"][: len(self._layout.inputs)]
        estimate["held"] = held.full().ravel()
        estimate["quality"] = QUALITIES.index("coasting")
        estimate["readings"] = np.where(np.isfinite(readings), readings, np.nan)
        estimate["status"] = [
            STATUSES.index("missing" if math.isnan(reading) else "rejected") for reading in readings
        ]
        estimate["innovation"] = estimate["innovation_sd"] = np.nan
        self._publish(state, estimate)
        return estimate

    def _publish(self, state: StateRow, estimate: EstimateRow) -> None:
        self._outputs(*(state[name].tobytes() for name in ("mean", "covariance", "inputs")))
        estimate["value"], estimate["sd"] = self._outputs.numbers

    @cached_property
    def _measure(self) -> Kernel:
        """(x, u) -> the expected readings, and H row by row."""
        x, u = self._model.measure.sx_in()
        expected, H = self._model.measure(x, u)
        return Kernel(ca.Function("measure", [x, u], [ca.densify(expected), ca.densify(H.T)]))

    @cached_property
    def _outputs(self) -> Kernel:
        return Kernel(build_outputs(self._model))
