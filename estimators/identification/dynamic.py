"""Identifying a linear dynamic model: check the excitation, fit, validate, and fit to all."""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.calibration.scores import innovations
from estimators.identification.innovation_form import InnovationModel
from estimators.identification.plant_tables import Tables, dynamic_tables
from estimators.identification.polynomial import FAMILIES, polynomial
from estimators.identification.problem import Identified, Problem
from estimators.identification.regressors import lagged
from estimators.identification.signals import resample
from estimators.identification.subspace import subspace
from estimators.identification.validation import Validation, rmse_and_fit, validation_verdict
from plant_configs.schema.errors import InputError

_ROWS_PER_COEFFICIENT = 6  # with fewer, a model fits the noise
_LONGEST_IN_STATES = 30  # steps of delay
_USUAL_ORDER = 2  # by which to judge the data before an order is chosen
# Condition numbers of the standardised inputs, and of their past. Beyond them some combination is
# excited too weakly to show above ordinary sensor noise.
_COLLINEAR, _NOT_PERSISTENTLY_EXCITING = 1e3, 1e4


def identify_dynamic(
    problem: Problem, order: int | None, degrees: Mapping[str, int], delay: int
) -> Identified:
    inputs, outputs = problem.input_names, problem.output_names
    data = resample(problem.source, problem.times, problem.inputs, problem.outputs, problem.period)
    # The model's own states hold a short delay. The rest shifts its inputs, as `delay` does live.
    own_delay = min(max(delay, 1), _LONGEST_IN_STATES if problem.method in FAMILIES else 1)
    shift, y = delay - own_delay, data.y
    u = data.u[np.clip(np.arange(len(y)) - shift, 0, len(y) - 1)]
    longest_lag = max([order or _USUAL_ORDER, *degrees.values()]) + own_delay
    coefficients = longest_lag * (len(inputs) + len(outputs))
    fitted, held_out = problem.split(len(u), _ROWS_PER_COEFFICIENT * coefficients)
    problem.require_change(inputs + outputs, np.hstack([u, y])[fitted])
    verdict = _check_excitation(problem.source, u[fitted], 2 * longest_lag)
    if order is None:
        order = len(subspace(u[fitted], y[fitted], None).Phi)
        verdict.append(f"The singular values suggest order {order}.")

    def fit(u: Array, y: Array) -> tuple[InnovationModel, Tables]:
        if problem.method == "subspace":
            model = subspace(u, y, order)
        else:
            wanted = {letter: degrees.get(letter, order) for letter in FAMILIES[problem.method]}
            model = polynomial(u, y, wanted, own_delay)
        return model, dynamic_tables(model, inputs, outputs, u, y, problem.period, shift)

    model, validated_tables = fit(u[fitted], y[fitted])
    validation = dict(zip(outputs, _validate(model, u, y, held_out), strict=True))
    model, tables = fit(u, y) if problem.holdout else (model, validated_tables)

    spectral_radius = float(np.abs(model.poles).max(initial=0))
    if spectral_radius >= 1:
        verdict.append(
            f"The model is unstable, with a pole of size {spectral_radius:.4f}: it can predict a "
            "step ahead, but its free run and its gain mean nothing. Unless the rig is unstable, "
            "try another --order."
        )
    return Identified(
        tables=tables,
        validated_tables=validated_tables,
        columns=dict(zip(["time", *inputs, *outputs], [data.time, *data.u.T, *y.T], strict=True)),
        order=order,
        gain=model.gain,
        validation=validation,
        verdict=verdict + validation_verdict(validation, problem.holdout),
        delay=delay,
        notes=data.notes,
        poles=sorted(map(complex, model.poles), key=abs, reverse=True),
        singular_values=model.singular_values,
        polynomials=[_shifted(each, shift) for each in model.polynomials],
    )


def _shifted(polynomials: dict[str, list[float]], shift: int) -> dict[str, list[float]]:
    """With each B so many steps later; or one earlier, for a shift of -1."""
    return {
        letter: [0.0] * shift + terms[max(-shift, 0) :] if letter.startswith("b") else terms
        for letter, terms in polynomials.items()
    }


def _validate(model: InnovationModel, u: Array, y: Array, rows: slice) -> list[Validation]:
    """By output. The free run starts from the state that the predictor has reached."""
    predicted_states = model.states(model.initial_state(u, y), u, y)[rows]
    one_step = model.outputs(predicted_states)
    free_run = model.outputs(model.states(predicted_states[0], u[rows]))
    found = []
    for actual, simulated, predicted in zip(y[rows].T, free_run.T, one_step.T, strict=True):
        errors = innovations(actual - predicted)
        white = errors.white if errors else None
        found.append(
            Validation(*rmse_and_fit(simulated, actual), *rmse_and_fit(predicted, actual), white)
        )
    return found


def _check_excitation(source: str, u: Array, lags: int) -> list[str]:
    """Refuses collinear inputs, and warns of ones that are not persistently exciting."""
    u = (u - u.mean(axis=0)) / u.std(axis=0)
    if np.linalg.cond(u) > _COLLINEAR:
        raise InputError(
            f"{source}: too little excitation: the inputs move together; vary each alone"
        )
    past = lagged(u, range(lags), lags)
    if np.linalg.cond(past - past.mean(axis=0)) < _NOT_PERSISTENTLY_EXCITING:
        return []
    return ["Too little excitation for this order: the inputs hold too few frequencies. Use steps."]
