"""`identify`: a plant file from a log alone."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from drivers.logs.binding import check_names
from drivers.logs.log import Log, LogOptions
from estimators.identification import regression
from estimators.identification.formulas import Tables, dynamic_tables, static_tables
from estimators.identification.innovation import InnovationModel, lagged
from estimators.identification.polynomial import FAMILIES, polynomial
from estimators.identification.subspace import subspace
from estimators.records import Array
from estimators.scoring import innovations
from plant_configs.errors import InputError, unknown
from plant_configs.loader import build_plant
from plant_configs.schema import Plant
from softsense.experiments import LogSource, as_log
from softsense.replaying import Replay, replay
from softsense.signals import Signal, at_times, on_a_grid, signals

METHODS = ("subspace", *FAMILIES, *regression.METHODS)
MAX_SIGNALS, MAX_ORDER = 30, 30


@dataclass(frozen=True)
class Validation:
    """Fit is 100 (1 - RMSE / sd), in per cent. A static model has no one-step figures."""

    rmse: float
    fit: float
    one_step_rmse: float | None = None
    one_step_fit: float | None = None
    white: bool | None = None


@dataclass(frozen=True)
class Identification:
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

    def runs(self) -> list[Replay]:
        """That model over the log: with its outputs hidden, and then reading them."""
        plant, columns = self.trial
        ways = {"free run": self.outputs} | ({"one step ahead": []} if plant.discrete else {})
        runs = {label: replay(plant, columns, hide=hide) for label, hide in ways.items()}
        return [replace(run, source=f"The whole log, {label}") for label, run in runs.items()]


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
    causes, effects = (
        signals(read, inputs, "--inputs", options),
        signals(read, outputs, "--outputs", options),
    )
    if (twice := Counter(s.name for s in causes + effects).most_common(1)[0])[1] > 1:
        raise InputError(f"{twice[0]} is among the inputs and outputs twice; name each once")
    for stray in set(unmeasured) - {*outputs, *(s.name for s in effects)}:
        raise InputError(f"--unmeasured: {unknown('output', stray, outputs)}")
    job = _Job(read, causes, effects, method, holdout, every or read.period or 1.0, like, name)
    job.unmeasured = [
        s.name for given, s in zip(outputs, effects, strict=True) if {given, s.name} & {*unmeasured}
    ]
    try:
        return (
            _static(job, order)
            if method in regression.METHODS
            else _dynamic(job, order, degrees, delay)
        )
    except np.linalg.LinAlgError:
        raise InputError(
            f"{read.source}: supports no model of this order; try a lower --order"
        ) from None


@dataclass
class _Job:
    log: Log
    inputs: list[Signal]
    outputs: list[Signal]
    method: str
    holdout: float
    period: float
    like: Plant | None
    name: str
    unmeasured: list[str] = field(default_factory=list)

    @property
    def names(self) -> tuple[list[str], list[str]]:
        return [s.name for s in self.inputs], [s.name for s in self.outputs]

    def split(self, rows: int, needed: int) -> int:
        """How many rows come before the held-out end."""
        if (split := round(rows * (1 - self.holdout))) < needed or 0 < rows - split < 3:
            raise InputError(
                f"{self.log.source}: too few rows: {split} to fit on and {rows - split} to "
                f"judge by, where this model needs {needed} and 3; log for longer, or lower --order"
            )
        return split

    def plant(self, tables: Tables) -> Plant:
        known = {s.name: s.description for s in self.inputs + self.outputs}
        for name in self.unmeasured if "states" in tables else ():
            tables["measurements"][name]["manual"] = True
        for table in ("inputs", "measurements", "outputs"):
            for name, entry in tables.get(table, {}).items():
                entry.update(known[name])
        if self.like:
            _borrow_wiring(tables, self.like, self.unmeasured)
        top = {"format": 1, "name": self.name, "title": f"{self.name} ({self.method})"}
        top["period"] = float(f"{self.period:.6g}")
        return build_plant(top | {k: v for k, v in tables.items() if v}, "the identified plant")


def _dynamic(
    job: _Job, order: int | None, degrees: Mapping[str, int], delay: int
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

    (model, trial), judged = fitted(split), slice(split if job.holdout else 0, None)
    path = model.states(model.start(u, y), u, y)[judged]
    free, ahead = model.outputs(model.states(path[0], u[judged])), model.outputs(path)
    validation = {}
    for j, name in enumerate(job.names[1]):
        errors = innovations(y[judged, j] - ahead[:, j])
        figures = (*_accuracy(free[:, j], y[judged, j]), *_accuracy(ahead[:, j], y[judged, j]))
        validation[name] = Validation(*figures, errors.white if errors else None)
    model, plant = fitted(len(time)) if job.holdout else (model, trial)
    if (largest := abs(model.poles).max(initial=0)) >= 1:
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
        verdict + _judgement(job, validation),
        job.log.notes,
        (trial, columns),
    )


def _static(job: _Job, order: int | None) -> Identification:
    count = len(job.inputs)
    if job.method != "nn" and (order or 0) > count:
        raise InputError(f"--order: {count} inputs have at most {count} components")
    trial, final, validation, seen = {}, {}, {}, []
    for target in job.outputs:
        x, y = np.column_stack([at_times(s, target.time) for s in job.inputs]), target.values
        split = job.split(len(y), 30 if job.method == "nn" else max(10, 2 * (order or 1)))
        _require_change(job, job.inputs, x[:split])
        _require_change(job, [target], y[:split, None])
        model, judged = (
            regression.regress(x[:split], y[:split], job.method, order),
            slice(split * bool(job.holdout), None),
        )
        validation[target.name] = found = Validation(*_accuracy(model(x[judged]), y[judged]))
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
    used, verdict = max(model.order for model, _ in final.values()), _judgement(job, validation)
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


def _accuracy(predicted: Array, actual: Array) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        rmse = np.sqrt(np.mean((predicted - actual) ** 2))
        return float(rmse), float(100 * (1 - rmse / actual.std()))


def _require_change(job: _Job, which: list[Signal], values: Array) -> None:
    for signal, column in zip(which, values.T, strict=True):
        if np.ptp(column) <= 1e-12 * abs(column).max():
            raise InputError(
                f"{job.log.source}: too little excitation: {signal.name} does not change in the "
                "part that is fitted; leave it out, or lower --holdout"
            )


def _excitation(job: _Job, u: Array, y: Array, lags: int) -> list[str]:
    _require_change(job, job.inputs + job.outputs, np.hstack([u, y]))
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


def _judgement(job: _Job, validation: dict[str, Validation]) -> list[str]:
    where = f"On the held-out last {job.holdout:.0%}" if job.holdout else "With nothing held out"
    lines = []
    for name, found in validation.items():
        grade = "well" if found.fit > 75 else "roughly" if found.fit > 40 else "poorly"
        lines.append(f"{where}, the inputs alone give {name} {grade}: RMSE {found.rmse:.3g}.")
        if found.white is False:
            lines.append(
                "Its one-step errors are correlated: the order is too low, or the rig nonlinear."
            )
    return lines


def _borrow_wiring(tables: Tables, like: Plant, unmeasured: Collection[str]) -> None:
    devices = tables["devices"] = {}
    for name, entry in tables.get("inputs", {}).items():
        if name in like.inputs:
            entry.update(
                like.inputs[name].model_dump(include={"min", "max", "unit"}, exclude_unset=True)
            )
    for label, device in like.devices.items():
        channels: dict[str, Any] = {}
        for name, channel in device.channels.items():
            if name in tables.get("inputs", {}):
                channels[name] = channel.model_dump(exclude_unset=True)
            elif name in tables["measurements"] and name not in unmeasured:
                channels[name] = channel.model_dump(
                    exclude_unset=True, exclude={"writable", "safe", "safe_after"}
                )
        if channels:
            devices[label] = device.model_dump(exclude_unset=True) | {"channels": channels}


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
    ranges = [
        ("--inputs", len(inputs), 1, MAX_SIGNALS),
        ("--outputs", len(outputs), 1, MAX_SIGNALS),
        ("--order", 1 if order is None else order, 1, MAX_ORDER),
        ("--delay", delay, 1, MAX_ORDER if method in FAMILIES else 1),
        ("--every", 1 if every is None else every, 0.001, 86_400),
        ("--holdout", holdout, 0, 0.9),
        *((f"--degree {letter}", n, letter == "b", MAX_ORDER) for letter, n in degrees.items()),
    ]
    for flag, value, low, high in ranges:
        if not low <= value <= high:
            raise InputError(f"{flag}: expected {low:g} to {high:g}, not {value:g}")
