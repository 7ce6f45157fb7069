"""`identify`: a plant file from a log alone."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from drivers.logs.binding import check_names
from drivers.logs.log import LogOptions
from estimators.identification import regression
from estimators.identification.polynomial import FAMILIES
from estimators.identification.subspace import MAX_SUGGESTED
from plant_configs.schema.errors import InputError, unknown
from plant_configs.schema.tables import Plant
from softsense.workflows.experiments import LogSource, as_log
from softsense.workflows.identify.dynamic import identify_dynamic
from softsense.workflows.identify.job import Job
from softsense.workflows.identify.result import Identification
from softsense.workflows.identify.signals import signals
from softsense.workflows.identify.static import identify_static

METHODS = ("subspace", *FAMILIES, *regression.METHODS)
MAX_SIGNALS, MAX_ORDER = 30, 30


def identify(
    log: LogSource,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    method: str = "subspace",
    order: int | None = None,
    degrees: Mapping[str, int] | None = None,
    delay: int = 1,
    every: float | None = None,
    holdout: float = 0.3,
    unmeasured: Collection[str] = (),
    like: Plant | None = None,
    name: str = "identified",
    options: LogOptions | None = None,
) -> Identification:
    """Raises InputError. `like` lends its devices; `unmeasured` outputs will have no sensor."""
    options, degrees = options or LogOptions(), degrees or {}
    _check(inputs, outputs, method, order, degrees, delay, every, holdout)
    check_names(options, [*inputs, *outputs, *(f"{output}_time" for output in outputs)])
    read = as_log(log, options)
    causes = signals(read, inputs, "--inputs", options)
    effects = signals(read, outputs, "--outputs", options)
    if (twice := Counter(s.name for s in causes + effects).most_common(1)[0])[1] > 1:
        raise InputError(f"{twice[0]} is among the inputs and outputs twice; name each once")
    for stray in set(unmeasured) - {*outputs, *(s.name for s in effects)}:
        raise InputError(f"--unmeasured: {unknown('output', stray, outputs)}")
    job = Job(read, causes, effects, method, holdout, every or read.period or 1.0, like, name)
    job.unmeasured = [
        s.name for given, s in zip(outputs, effects, strict=True) if {given, s.name} & {*unmeasured}
    ]
    try:
        return (
            identify_static(job, order)
            if method in regression.METHODS
            else identify_dynamic(job, order, degrees, delay)
        )
    except np.linalg.LinAlgError:
        raise InputError(
            f"{read.source}: supports no model of this order; try a lower --order"
        ) from None


def _check(
    inputs: Sequence[str],
    outputs: Sequence[str],
    method: str,
    order: int | None,
    degrees: Mapping[str, int],
    delay: int,
    every: float | None,
    holdout: float,
) -> None:
    if method not in METHODS:
        raise InputError(f"--method: {unknown('method', method, METHODS)}")
    for letter in degrees.keys() - set(FAMILIES.get(method, "")):
        raise InputError(f"--degree: {unknown('polynomial', letter, FAMILIES.get(method, ''))}")
    most = MAX_SUGGESTED if method in ("armax", "bj") else MAX_ORDER  # their search is slow
    ranges = [
        ("--inputs", len(inputs), 1, MAX_SIGNALS),
        ("--outputs", len(outputs), 1, MAX_SIGNALS),
        ("--order", 1 if order is None else order, 1, most),
        ("--delay", delay, 1, MAX_ORDER if method in FAMILIES else 1),
        ("--every", 1 if every is None else every, 0.001, 86_400),
        ("--holdout", holdout, 0, 0.9),
        *((f"--degree {letter}", n, letter == "b", most) for letter, n in degrees.items()),
    ]
    for flag, value, low, high in ranges:
        if not low <= value <= high:
            raise InputError(f"{flag}: expected {low:g} to {high:g}, not {value:g}")
