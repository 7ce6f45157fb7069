"""`identify`: a plant file from a log alone."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from drivers.logs.binding import check_names
from drivers.logs.log import LogOptions
from estimators.arrays import Array
from estimators.identification import regression
from estimators.identification.best_method import identify_best
from estimators.identification.dynamic import identify_dynamic
from estimators.identification.lagged_model import identify_lagged
from estimators.identification.polynomial import FAMILIES
from estimators.identification.problem import Problem
from estimators.identification.signals import Signal
from estimators.identification.static import identify_static
from estimators.identification.subspace import MAX_SUGGESTED
from estimators.identification.validation import Validation
from plant_configs.schema.cross_checks import MAX_DELAYED_INPUTS
from plant_configs.schema.errors import InputError, unknown
from plant_configs.schema.tables import MAX_DELAY_PERIODS, Plant
from softsense.workflows.experiments import LogSource, as_log
from softsense.workflows.identified_plant import identified_plant
from softsense.workflows.log_signals import read_signals
from softsense.workflows.replay import Replay, replay
from softsense.workflows.shown import Shown

METHODS = ("auto", "subspace", *FAMILIES, "ridge", *regression.METHODS)
MAX_SIGNALS, MAX_ORDER = 30, 30


@dataclass(frozen=True, repr=False)
class Identification(Shown):
    plant: Plant = field(repr=False)
    """Fitted to the whole log, once the same recipe has been judged on the held-out end."""
    method: str
    order: int
    inputs: list[str]
    outputs: list[str]
    poles: list[tuple[float, float]]
    """Real and imaginary part, per period."""
    gain: Array
    """Outputs by inputs; for a network, at the mean of the log."""
    singular_values: list[float]
    polynomials: list[dict[str, list[float]]]
    validation: dict[str, Validation]
    verdict: list[str]
    notes: list[str]
    trial: tuple[Plant, dict[str, Array]] = field(repr=False)
    """The model that did not see the held-out end, and the data."""
    delay: int = 0
    """Steps before an input acts."""

    def runs(self) -> list[Replay]:
        """That model over the log: with its outputs hidden, and then reading them."""
        plant, columns = self.trial
        runs = {"free run": replay(plant, columns, hide=self.outputs)}
        if plant.discrete:
            runs["one step ahead"] = replay(plant, columns)
        return [replace(run, source=f"The whole log, {label}") for label, run in runs.items()]


def identify(
    log: LogSource,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    method: str = "auto",
    order: int | None = None,
    degrees: Mapping[str, int] | None = None,
    delay: int | None = None,
    lags: int | None = None,
    every: float | None = None,
    holdout: float = 0.3,
    unmeasured: Collection[str] = (),
    like: Plant | None = None,
    name: str = "identified",
    options: LogOptions | None = None,
) -> Identification:
    """Raises InputError. `like` lends its devices; `unmeasured` outputs will have no sensor.

    With an `order`, the method `auto` is `subspace`; with `lags`, it is `ridge`.
    """
    options, degrees = options or LogOptions(), degrees or {}
    if method == "auto" and (order is not None or lags is not None):
        method = "subspace" if lags is None else "ridge"
    _check(inputs, outputs, method, order, degrees, delay, lags, every, holdout)
    check_names(options, [*inputs, *outputs, *(f"{output}_time" for output in outputs)])
    read = as_log(log, options)
    u, input_descriptions = read_signals(read, inputs, "--inputs", options)
    y, output_descriptions = read_signals(read, outputs, "--outputs", options)
    commonest, count = Counter(signal.name for signal in u + y).most_common(1)[0]
    if count > 1:
        raise InputError(f"{commonest} is among the inputs and outputs twice; name each once")
    unmeasured = _signal_names(unmeasured, outputs, y)

    period = every or read.period or 1.0
    problem = Problem(read.source, read.seconds()[:], u, y, method, holdout, period)
    try:
        if method == "auto":
            method, found = identify_best(problem, delay)
            problem = replace(problem, method=method)
        elif method == "subspace" or method in FAMILIES:
            found = identify_dynamic(problem, order, degrees, 1 if delay is None else delay)
        elif method == "ridge" or lags:
            found = identify_lagged(problem, order, lags, delay)
        else:
            found = identify_static(problem, order)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{read.source}: supports no model of this order; try a lower --order"
        ) from None

    descriptions = input_descriptions | output_descriptions
    plant, validated_plant = (
        identified_plant(tables, problem, name, descriptions, unmeasured, like)
        for tables in (found.tables, found.validated_tables)
    )
    return Identification(
        plant=plant,
        method=method,
        order=found.order,
        inputs=problem.input_names,
        outputs=problem.output_names,
        poles=[(pole.real, pole.imag) for pole in found.poles],
        gain=found.gain,
        singular_values=found.singular_values,
        polynomials=found.polynomials,
        validation=found.validation,
        verdict=found.verdict,
        notes=read.notes + found.notes,
        trial=(validated_plant, found.columns),
        delay=found.delay,
    )


def _signal_names(
    unmeasured: Collection[str], headings: Sequence[str], outputs: list[Signal]
) -> list[str]:
    """An output may be called by its heading, or by the name that was made from that."""
    names = {signal.name: signal.name for signal in outputs}
    names |= {heading: signal.name for heading, signal in zip(headings, outputs, strict=True)}
    for given in unmeasured:
        if given not in names:
            raise InputError(f"--unmeasured: {unknown('output', given, headings)}")
    return [names[given] for given in unmeasured]


def _check(
    inputs: Sequence[str],
    outputs: Sequence[str],
    method: str,
    order: int | None,
    degrees: Mapping[str, int],
    delay: int | None,
    lags: int | None,
    every: float | None,
    holdout: float,
) -> None:
    if method not in METHODS:
        raise InputError(f"--method: {unknown('method', method, METHODS)}")
    for letter in degrees.keys() - set(FAMILIES.get(method, "")):
        raise InputError(f"--degree: {unknown('polynomial', letter, FAMILIES.get(method, ''))}")
    if lags is not None and (method == "subspace" or method in FAMILIES):
        raise InputError(f"--lags: is for ridge, pcr, pls and nn; {method} takes --order")
    if method == "ridge" and order is not None:
        raise InputError("--order: ridge has none; it takes --lags")
    if method in regression.METHODS and lags is None and (delay or 0) > 1:
        raise InputError("--delay: a static sensor has none; add --lags")
    most = MAX_SUGGESTED if method in ("armax", "bj") else MAX_ORDER  # their search is slow
    ranges = [
        ("--inputs", len(inputs), 1, MAX_SIGNALS),
        ("--outputs", len(outputs), 1, MAX_SIGNALS),
        ("--order", 1 if order is None else order, 1, most),
        ("--lags", 1 if lags is None else lags, 1, MAX_DELAYED_INPUTS // max(len(inputs), 1)),
        ("--delay", delay or 0, 0, MAX_DELAY_PERIODS - MAX_DELAYED_INPUTS),
        ("--every", 1 if every is None else every, 0.001, 86_400),
        ("--holdout", holdout, 0, 0.9),
    ]
    for letter, degree in degrees.items():
        ranges.append((f"--degree {letter}", degree, 1 if letter == "b" else 0, most))
    for flag, value, low, high in ranges:
        if not low <= value <= high:
            raise InputError(f"{flag}: expected {low:g} to {high:g}, not {value:g}")
