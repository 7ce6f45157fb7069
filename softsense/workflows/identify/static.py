"""Identifying a static sensor from sparse results."""

import numpy as np

from estimators.identification import regression
from estimators.identification.formulas import static_tables
from plant_configs.schema.errors import InputError
from softsense.workflows.identify.job import Job, require_change
from softsense.workflows.identify.result import Identification, Validation, accuracy, judgement
from softsense.workflows.identify.signals import at_times


def identify_static(job: Job, order: int | None) -> Identification:
    count = len(job.inputs)
    if job.method != "nn" and (order or 0) > count:
        raise InputError(f"--order: {count} inputs have at most {count} components")
    trial, final, validation, seen = {}, {}, {}, []
    for target in job.outputs:
        x = np.column_stack([at_times(s, target.time) for s in job.inputs])
        y = target.values
        split = job.split(len(y), 30 if job.method == "nn" else max(10, 2 * (order or 1)))
        require_change(job, job.inputs, x[:split])
        require_change(job, [target], y[:split, None])
        model = regression.regress(x[:split], y[:split], job.method, order)
        judged = slice(split * bool(job.holdout), None)
        validation[target.name] = found = Validation(*accuracy(model(x[judged]), y[judged]))
        trial[target.name] = model, found.rmse
        final[target.name] = regression.regress(x, y, job.method, model.order), found.rmse
        seen.append(x)
    x, time = np.vstack(seen), np.unique(job.log.seconds())
    steps = np.diag(1e-4 * x.std(axis=0))
    gain = [
        (m(x.mean(axis=0) + steps) - m(x.mean(axis=0) - steps)) / np.diag(2 * steps)
        for m, _ in final.values()
    ]
    columns = {"time": time} | {s.name: at_times(s, time) for s in job.inputs}
    for target in job.outputs:
        columns[target.name] = np.full(len(time), np.nan)
        columns[target.name][np.searchsorted(time, target.time)] = target.values
    plant, tried = (job.plant(static_tables(models, job.names[0], x)) for models in (final, trial))
    used = max(model.order for model, _ in final.values())
    verdict = judgement(job, validation)
    return Identification(
        plant,
        job.method,
        used,
        *job.names,
        [],
        np.array(gain),
        [],
        [],
        validation,
        verdict,
        job.log.notes,
        (tried, columns),
    )
