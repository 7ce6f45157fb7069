"""Identifying a linear dynamic model."""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.calibration.scores import innovations
from estimators.identification.formulas import dynamic_tables
from estimators.identification.innovation import InnovationModel, lagged
from estimators.identification.polynomial import FAMILIES, polynomial
from estimators.identification.subspace import subspace
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant
from softsense.workflows.identify.job import Job, require_change
from softsense.workflows.identify.result import Identification, Validation, accuracy, judgement
from softsense.workflows.identify.signals import on_a_grid


def identify_dynamic(
    job: Job, order: int | None, degrees: Mapping[str, int], delay: int
) -> Identification:
    time, u, y = on_a_grid(job.log, job.inputs, job.outputs, job.period)
    longest = max([order or 2, *degrees.values()]) + delay
    split = job.split(len(time), 6 * longest * (u.shape[1] + y.shape[1]))
    verdict = _excitation(job, u[:split], y[:split], 2 * longest)
    if order is None:
        order = len(subspace(u[:split], y[:split], None).Phi)
        verdict.append(f"The singular values suggest order {order}.")

    def fitted(rows: int) -> tuple[InnovationModel, Plant]:
        if job.method == "subspace":
            model = subspace(u[:rows], y[:rows], order)
        else:
            wanted = {letter: degrees.get(letter, order) for letter in FAMILIES[job.method]}
            model = polynomial(u[:rows], y[:rows], wanted, delay)
        return model, job.plant(dynamic_tables(model, *job.names, u[:rows], y[:rows], job.period))

    model, trial = fitted(split)
    judged = slice(split if job.holdout else 0, None)
    path = model.states(model.start(u, y), u, y)[judged]
    free = model.outputs(model.states(path[0], u[judged]))
    ahead = model.outputs(path)
    validation = {}
    for j, name in enumerate(job.names[1]):
        errors = innovations(y[judged, j] - ahead[:, j])
        figures = (*accuracy(free[:, j], y[judged, j]), *accuracy(ahead[:, j], y[judged, j]))
        validation[name] = Validation(*figures, errors.white if errors else None)
    model, plant = fitted(len(time)) if job.holdout else (model, trial)
    if (largest := float(np.abs(model.poles).max(initial=0))) >= 1:
        verdict.append(
            f"The model is unstable, with a pole of size {largest:.4f}: it can predict a step "
            "ahead, but its free run and its gain mean nothing. Unless the rig is unstable, "
            "try another --order."
        )
    columns = dict(zip(["time", *job.names[0], *job.names[1]], [time, *u.T, *y.T], strict=True))
    return Identification(
        plant,
        job.method,
        order,
        *job.names,
        [
            (pole.real, pole.imag)
            for pole in sorted(map(complex, model.poles), key=abs, reverse=True)
        ],
        model.gain,
        model.singular_values,
        model.polynomials,
        validation,
        verdict + judgement(job, validation),
        job.log.notes,
        (trial, columns),
    )


def _excitation(job: Job, u: Array, y: Array, lags: int) -> list[str]:
    require_change(job, job.inputs + job.outputs, np.hstack([u, y]))
    u = (u - u.mean(axis=0)) / u.std(axis=0)
    if np.linalg.cond(u) > 1e3:
        raise InputError(
            f"{job.log.source}: too little excitation: the inputs move together; vary each alone"
        )
    past = lagged(u, range(lags), lags)
    if not np.linalg.cond(past - past.mean(axis=0)) < 1e4:
        return [
            "Too little excitation for this order: the inputs hold too few frequencies. Use steps."
        ]
    return []
