"""Checks across the tables of a plant file: every name that is used must mean something."""

import math
from collections.abc import Collection, Iterable
from graphlib import CycleError
from typing import Any

from plant_configs.schema.devices import Channel
from plant_configs.schema.errors import KeyProblem, quoted, unknown
from plant_configs.schema.expressions import STRICT_FLOATS, Expression, parse
from plant_configs.schema.scenario import SENSOR_FAULTS
from plant_configs.schema.short_forms import expand, simulated
from plant_configs.schema.tables import MAX_DELAY_PERIODS, Plant

MAX_PATH = 1000  # unknowns in a moving horizon
LIMITS = {
    "states": 200,
    "measurements": 100,
    "inputs": 100,
    "outputs": 200,
    "parameters": 2000,
    "helpers": 2000,
    "tables": 100,
    "devices": 50,
}
MAX_DELAYED_INPUTS = 1000  # different pairs of an input and a time
MAX_POINTS_READ = 5000  # by all uses of `interp` together; a rate builds in seconds per thousand


def checked(written: Plant) -> Plant:
    """The plant with its short forms written out. Raises KeyProblem for the first fault."""
    _check_sizes(written)
    try:
        _ = written.helper_order
    except CycleError as error:
        cycle = error.args[1][::-1]
        cause = f"helpers depend on each other ({' -> '.join(cycle)}); break the cycle"
        raise KeyProblem(f"helpers.{cycle[0]}", cause) from None
    try:
        plant = expand(written)
        _check_sizes(plant)
        _check_scenario(simulated(plant)[0])
    except KeyProblem:
        raise
    except ValueError as error:
        raise KeyProblem("states", f"written out, an expression is {error}") from None
    _check_definitions(plant)
    _check_lookups(plant)
    _check_equations(plant)
    _check_delays(plant)
    _check_devices(plant)
    return plant


def _check_sizes(plant: Plant) -> None:
    for table, limit in LIMITS.items():
        size = len(plant.estimated if table == "states" else getattr(plant, table))
        if size > limit:
            raise KeyProblem(table, f"{size} entries are more than the limit of {limit}")


def _require_known(key: str, kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise KeyProblem(key, unknown(kind, name, known))


def _check_definitions(plant: Plant) -> None:
    defined: dict[str, str] = {}
    for table in ("parameters", "inputs", "states", "tables", "helpers", "outputs"):
        for name in getattr(plant, table):
            publishes_helper = table == "outputs" and name in plant.helpers
            if name in defined and not publishes_helper:
                raise KeyProblem(f"{table}.{name}", f"is also in [{defined[name]}]; rename one")
            defined.setdefault(name, table)
    for name, sensor in plant.measurements.items():
        if name in plant.inputs:
            raise KeyProblem(f"measurements.{name}", "is also in [inputs]; rename one")
        if sensor.equals is None and (name not in defined or defined[name] == "outputs"):
            cause = unknown("state", name, plant.states)
            raise KeyProblem(f"measurements.{name}", f"has no `equals` and names an {cause}")
    for name, parameter in plant.parameters.items():
        if "alarm" in parameter.model_fields_set and not parameter.estimate:
            raise KeyProblem(f"parameters.{name}.alarm", "needs estimate = true")
    if not plant.estimated:
        raise KeyProblem("states", "missing; add a state, or an output that uses a measurement")
    for name, state in plant.states.items():
        if plant.discrete and state.rate:
            raise KeyProblem(f"states.{name}.rate", "others have `next`; use one form for all")
    for name, output in plant.outputs.items():
        known = plant.estimated | plant.inputs
        _require_known(f"outputs.{name}.valid", "state, sensor or input", output.valid, known)
    longest = MAX_PATH // len(plant.estimated) - 1
    if plant.estimator.kind == "mhe" and plant.estimator.horizon > longest:
        raise KeyProblem("estimator.horizon", f"with so many states it may be at most {longest}")
    point = plant.estimator.operating_point
    _require_known("estimator.operating_point", "name", point, plant.estimated | plant.inputs)


def _check_lookups(plant: Plant) -> None:
    points = 0
    for key, expression in plant.expressions.items():
        points += sum(len(values) for _, _, values in expression.calls_of("interp"))
        for name, *arguments in expression.calls_of("table"):
            _require_known(key, "table", [name], plant.tables)
            table = plant.tables[name]
            if len(arguments) != len(table.axes):
                wanted = "x, y" if table.y else "x"
                raise KeyProblem(key, f"read this table as interp({wanted}, {name})")
            points += len(table.entries)
        if points > MAX_POINTS_READ:
            cure = "use fewer points, or read a table once in a helper"
            raise KeyProblem(key, f"tables are read at over {MAX_POINTS_READ} points; {cure}")
    for name, table in plant.tables.items():
        if any(entry.calls for entry in table.entries):
            raise KeyProblem(f"tables.{name}", "a value may hold numbers and parameters, no call")


def _check_equations(plant: Plant) -> None:
    model = {key: e for key, e in plant.expressions.items() if not key.startswith("outputs.")}
    helpers = {f"helpers.{name}" for name in plant.helpers}
    scope: dict[str, Any] = plant.initial_values()
    known = scope | plant.helpers
    for name, table in plant.tables.items():
        for entry in table.entries:
            _require_known(f"tables.{name}", "parameter", sorted(entry.names), plant.parameters)
            _start_value(f"tables.{name}", entry, scope)
        scope[name] = table.evaluate(scope, STRICT_FLOATS)
    for key, expression in plant.expressions.items():
        for name in expression.names & plant.tables.keys():
            raise KeyProblem(key, f"{name} is a table; read it as interp(x, {name})")
        _require_known(key, "name", sorted(expression.names), known)
    # An output may be undefined at times (a yield with no feed), the model may not.
    needed = {name for key, e in model.items() if key not in helpers for name in e.names}
    for name in reversed(plant.helper_order):
        if name in needed:
            needed |= plant.helpers[name].names
    for key, expression in model.items():
        name = key.removeprefix("helpers.")
        if name in needed or key not in helpers:
            scope[name] = _start_value(key, expression, scope)


def _start_value(key: str, expression: Expression, scope: dict[str, float]) -> float:
    try:
        value: float = expression.evaluate(scope, STRICT_FLOATS)
    except (ArithmeticError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        used = ", ".join(f"{name} = {scope[name]:g}" for name in sorted(expression.names)[:8])
        raise KeyProblem(
            key,
            f"has no finite value at the start ({used or expression.text}); look for a division "
            "by zero, or the root or log of a negative, and at `initial` and `nominal`",
        )
    return value


def _check_delays(plant: Plant) -> None:
    longest = MAX_DELAY_PERIODS * plant.period
    allowed = f"0 to {MAX_DELAY_PERIODS} periods, which is {longest:g} s"
    for name, seconds in plant.sensor_delays.items():
        if seconds > longest:
            raise KeyProblem(f"measurements.{name}.delay", f"expected {allowed}")
    values = plant.initial_values()
    for key, expression in plant.expressions.items():
        for _, text, names in expression.calls_of("delay"):
            for name in plant.helpers.keys() & {*names, *parse(text).names}:
                cure = f"write out {quoted(plant.helpers[name].text)} in its place"
                raise KeyProblem(key, f"delay takes no helper, and {name} is one; {cure}")
            for name in set(names) - plant.inputs.keys() - plant.parameters.keys():
                raise KeyProblem(
                    key,
                    f"only inputs can be delayed, and {name} is none; give a sensor that reports "
                    "late the key `delay`, or carry a state along a profile",
                )
            time = parse(text)
            for name in time.names:
                parameter = plant.parameters.get(name)
                if parameter is None or parameter.estimate or parameter.fluctuation:
                    cure = "make it a fixed parameter, which `fit` can find"
                    raise KeyProblem(
                        key, f"a dead time must be constant, and {name} is not; {cure}"
                    )
            if time.calls_of("table"):
                raise KeyProblem(key, "a dead time cannot be read from a table")
            seconds = _start_value(key, time, values) * plant.seconds_per_unit
            if not 0 <= seconds <= longest:
                raise KeyProblem(key, f"the dead time {text} is {seconds:g} s; expected {allowed}")
    count = len(plant.delayed_inputs)
    if count > MAX_DELAYED_INPUTS:
        cause = f"{count} different delays of them are more than the limit of {MAX_DELAYED_INPUTS}"
        raise KeyProblem("inputs", cause)


def _check_devices(plant: Plant) -> None:
    wired: dict[str, str] = {}
    for label, device in plant.devices.items():
        for name, channel in device.channels.items():
            key = f"devices.{label}.channels.{name}"
            _require_known(key, "measurement or input", [name], plant.measurements | plant.inputs)
            if name in wired:
                raise KeyProblem(key, f"is also a channel of {wired[name]!r}; keep one")
            wired[name] = label
            if channel.writable:
                _check_writable(plant, key, name, channel)
        try:
            device.check_channels()
        except KeyProblem as problem:
            raise KeyProblem(f"devices.{label}.{problem.key}", str(problem)) from None


def _check_writable(plant: Plant, key: str, name: str, channel: Channel) -> None:
    if name not in plant.inputs:
        raise KeyProblem(f"{key}.writable", "only an input can be written")
    target = plant.inputs[name]
    if target.min is None or target.max is None:
        raise KeyProblem(f"inputs.{name}", "is writable, so it needs both min and max")
    if channel.safe is not None:
        target.require_inside(f"{key}.safe", channel.safe)


def _check_scenario(plant: Plant) -> None:
    scenario = plant.simulation
    _require_known("simulation.parameters", "parameter", scenario.parameters, plant.parameters)
    _require_known("simulation.initial", "state", scenario.initial, plant.states)
    _require_known("simulation.inputs", "input", scenario.inputs, plant.inputs)
    for index, event in enumerate(scenario.events):
        key = f"simulation.events.{index}"
        _require_known(f"{key}.set", "name", event.set, plant.initial_values())
        if event.on is not None and event.fault in SENSOR_FAULTS:
            _require_known(f"{key}.on", "measurement", [event.on], plant.measurements)
        elif event.on is not None:
            _require_known(f"{key}.on", "device", [event.on], plant.devices)
