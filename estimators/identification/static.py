"""Identifying a static sensor from sparse results: fit, validate, and fit to all."""

import numpy as np

from estimators.arrays import Array
from estimators.identification.plant_tables import static_tables
from estimators.identification.problem import Identified, Problem
from estimators.identification.regression import Regression, regress
from estimators.identification.validation import Validation, rmse_and_fit, validation_verdict
from plant_configs.schema.errors import InputError

_FEWEST_RESULTS = 10  # two for each block of the cross-validation
_FEWEST_FOR_A_NETWORK = 30  # about as many as the default network has weights
_SLOPE_STEP = 1e-4  # of an input's sd: too small for curvature to show, too large for rounding


def identify_static(problem: Problem, order: int | None) -> Identified:
    inputs, method = problem.input_names, problem.method
    if method != "nn" and (order or 0) > len(inputs):
        raise InputError(f"--order: {len(inputs)} inputs have at most {len(inputs)} components")
    needed = _FEWEST_FOR_A_NETWORK if method == "nn" else max(_FEWEST_RESULTS, 2 * (order or 1))

    validated, final, validation, inputs_seen = {}, {}, {}, []
    for output in problem.outputs:
        name, y = output.name, output.values
        x = np.column_stack([signal.held_at(output.time) for signal in problem.inputs])
        fitted, held_out = problem.split(len(y), needed)
        problem.require_change([*inputs, name], np.column_stack([x, y])[fitted])
        validated[name] = model = regress(x[fitted], y[fitted], method, order)
        validation[name] = Validation(*rmse_and_fit(model(x[held_out]), y[held_out]))
        final[name] = regress(x, y, method, model.order)
        inputs_seen.append(x)

    x = np.vstack(inputs_seen)
    rmse = {name: found.rmse for name, found in validation.items()}
    return Identified(
        tables=static_tables(final, rmse, inputs, x),
        validated_tables=static_tables(validated, rmse, inputs, x),
        columns=_columns(problem),
        order=max(model.order for model in final.values()),
        gain=np.array([slopes_at_the_mean(model, x) for model in final.values()]),
        validation=validation,
        verdict=validation_verdict(validation, problem.holdout),
    )


def slopes_at_the_mean(model: Regression, x: Array) -> Array:
    mean, steps = x.mean(axis=0), np.diag(_SLOPE_STEP * x.std(axis=0))
    return np.asarray((model(mean + steps) - model(mean - steps)) / np.diag(2 * steps))


def _columns(problem: Problem) -> dict[str, Array]:
    """The inputs at every time of the log, and each result at the time when it was drawn."""
    time = np.unique(problem.times)
    columns = {"time": time} | {signal.name: signal.held_at(time) for signal in problem.inputs}
    for output in problem.outputs:
        columns[output.name] = np.full(len(time), np.nan)
        columns[output.name][np.searchsorted(time, output.time)] = output.values
    return columns
