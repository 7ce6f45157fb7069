"""Short forms of the plant file, written out as plain states and parameters.

Filters and simulator see only the result, so each of these works with every estimator.
"""

import math
from collections.abc import Mapping
from typing import Any

from plant_configs.schema.errors import KeyProblem, unknown
from plant_configs.schema.expressions import Expression, parse
from plant_configs.schema.profiles import cell_means, in_cells
from plant_configs.schema.tables import (
    Disturbance,
    GaussMarkovState,
    Parameter,
    Plant,
    ReadingState,
)

# A state that is only a reading has so wide a prior, in sensor sds, that it equals the reading.
_DIFFUSE_PRIOR = 1e7


def expand(written: Plant, cells: int | None = None) -> Plant:
    """Raises KeyProblem."""
    plant = _with_gauss_markov_states(_with_disturbances(in_cells(written, cells or written.cells)))
    return _with_readings(_with_covariances(_with_dead_times_bounded(plant))).expanded_from(written)


def simulated(plant: Plant) -> tuple[Plant, dict[str, Expression]]:
    """The plant that the simulator plays; and in its terms, the truth of what `plant` publishes."""
    truth = {name: parse(name) for name in plant.estimated}
    true = plant
    cells = plant.simulation.cells or plant.cells
    if cells != plant.cells:
        true = expand(plant.written, cells)
        truth |= cell_means(plant.written, plant.cells, cells)
    return true, truth | {name: output.equals for name, output in true.outputs.items()}


def _with_disturbances(plant: Plant) -> Plant:
    """A trend or a bias is one more estimated parameter."""
    parameters = dict(plant.parameters)

    def add(key: str, name: str, disturbance: Disturbance, unit: str, about: str) -> str:
        if name in parameters or name in plant.states:
            raise KeyProblem(key, f"needs the name {name!r}, which is taken; rename that")
        parameters[name] = Parameter(**dict(disturbance), estimate=True, unit=unit, about=about)
        return name

    for name, parameter in plant.parameters.items():
        if parameter.trend:
            unit, about = f"{parameter.unit or 1}/{plant.time_unit}", f"rate of change of {name}"
            add(f"parameters.{name}.trend", f"{name}_rate", parameter.trend, unit, about)
    biases: dict[str, dict[str, str]] = {"inputs": {}, "measurements": {}}
    for table, biased in biases.items():
        for name, entry in getattr(plant, table).items():
            if entry.bias:
                key, about = f"{table}.{name}.bias", f"bias of {name}"
                biased[name] = add(key, f"{name}_bias", entry.bias, plant.unit_of(name), about)
    plant = _substituted(plant.changed(parameters=parameters), biases["inputs"])
    return _added_to_readings(plant, biases["measurements"])


def _with_gauss_markov_states(plant: Plant) -> Plant:
    """A parameter's `variation`, or a sensor's `correlated_noise`, is one more state."""
    states, taken = dict(plant.states), {*plant.initial_values(), *plant.helpers, *plant.outputs}

    def add(key: str, name: str, sd: float, time: float | None, unit: str, about: str) -> str:
        if name in taken:
            raise KeyProblem(key, f"needs the name {name!r}, which is taken; rename that")
        states[name] = gauss_markov(plant, name, sd, time).changed(unit=unit, about=about)
        return name

    deviations, errors = {}, {}
    for name, parameter in plant.parameters.items():
        if sd := parameter.variation:
            key, about = f"parameters.{name}.variation", f"how far {name} is from its usual value"
            if name in plant.must_be_constant:
                raise KeyProblem(key, "neither a table's value nor a dead time can vary")
            time, unit = parameter.correlation_time, parameter.unit
            deviations[name] = add(key, f"{name}_deviation", sd, time, unit, about)
            if not parameter.estimate:
                low, high = (
                    None if bound is None else bound - parameter.value
                    for bound in (parameter.min, parameter.max)
                )
                states[deviations[name]] = states[deviations[name]].changed(min=low, max=high)
    for name, sensor in plant.measurements.items():
        if sd := sensor.correlated_noise:
            key, about = f"measurements.{name}.correlated_noise", f"slow error of {name}"
            time, unit = sensor.correlation_time, plant.unit_of(name)
            errors[name] = add(key, f"{name}_error", sd, time, unit, about)
    return _added_to_readings(_substituted(plant.changed(states=states), deviations), errors)


def gauss_markov(plant: Plant, name: str, sd: float, time: float | None) -> GaussMarkovState:
    """x' = -x / time + white noise of intensity 2 sd^2 / time, which keeps the variance sd^2."""
    step, decay = plant.period / plant.seconds_per_unit, 1 / time if time else 0.0
    if plant.discrete or plant.integrator == "euler" or plant.process_noise == "discrete":
        # The noise comes at the end of each period, so both are made exact for that period.
        kept = math.exp(-decay * step)
        noise = sd * math.sqrt((1 - kept**2) / step)
        decay = (1 - kept) / step if plant.integrator == "euler" else decay
    else:
        noise = sd * math.sqrt(2 * decay)
    motion = {"next": f"{kept!r}*{name}"} if plant.discrete else {"rate": f"-{decay!r}*{name}"}
    return GaussMarkovState.model_validate(motion | {"initial": 0.0, "sd": sd, "noise": noise})


def _substituted(plant: Plant, offsets: Mapping[str, str]) -> Plant:
    """Wherever one of these names is used, its offset is added to it."""
    sums = {name: f"({name} + {offset})" for name, offset in offsets.items()}

    def updated(entry: Any, key: str) -> Any:
        expression = getattr(entry, key)
        return entry.changed(**{key: expression.substituted(sums)}) if expression else entry

    sensors = {name: updated(sensor, "equals") for name, sensor in plant.measurements.items()}
    for name in sums.keys() & sensors.keys():
        sensors[name] = sensors[name].changed(equals=sensors[name].equals or parse(sums[name]))
    return plant.changed(
        measurements=sensors,
        states={name: updated(state, state.form) for name, state in plant.states.items()},
        helpers={name: helper.substituted(sums) for name, helper in plant.helpers.items()},
        outputs={name: updated(output, "equals") for name, output in plant.outputs.items()},
    )


def _with_dead_times_bounded(plant: Plant) -> Plant:
    """So that a fit makes none negative."""
    parameters = dict(plant.parameters)
    for name in {each.time.text for each in plant.delayed_inputs.values()} & parameters.keys():
        parameters[name] = parameters[name].changed(min=max(parameters[name].bounds[0], 0.0))
    return plant.changed(parameters=parameters)


def _added_to_readings(plant: Plant, errors: Mapping[str, str]) -> Plant:
    sensors = dict(plant.measurements)
    for name, error in errors.items():
        reading = parse(f"{plant.sensor_equations[name].text} + {error}")
        sensors[name] = sensors[name].changed(equals=reading, unit=plant.unit_of(name))
    return plant.changed(measurements=sensors)


def _with_covariances(plant: Plant) -> Plant:
    """An entry that gives no standard deviation of its own takes that of its matrix."""
    tables = {key: dict(getattr(plant, key)) for key in ("parameters", "states", "measurements")}
    owners = {
        "parameters": dict.fromkeys(plant.parameters, ("parameters", "sd")),
        "measurements": dict.fromkeys(plant.measurements, ("measurements", "noise")),
        "process": dict.fromkeys(plant.estimated, ("parameters", "drift"))
        | dict.fromkeys(plant.states, ("states", "noise")),
    }
    for kind, known in owners.items():
        covariance = getattr(plant.covariance, kind)
        if covariance is None:
            continue
        for name, sd in covariance.sd.items():
            if name not in known:
                raise KeyProblem(f"covariance.{kind}.names", unknown("name", name, known))
            table, key = known[name]
            if key not in tables[table][name].model_fields_set:
                tables[table][name] = tables[table][name].changed(**{key: sd})
    for name, sensor in tables["measurements"].items():
        if not sensor.noise:
            raise KeyProblem(f"measurements.{name}.noise", "missing; add it")
    return plant.changed(**tables)


def _with_readings(plant: Plant) -> Plant:
    """A sensor that stands for nothing in the model, but is used, becomes a state with no past."""
    used = [*plant.helpers.values(), *(output.equals for output in plant.outputs.values())]
    defined = {*plant.initial_values(), *plant.helpers}
    undefined = {name for expression in used for name in expression.names} - defined
    states = dict(plant.states)
    for name, sensor in plant.measurements.items():
        if name in undefined and sensor.equals is None:
            prior_sd = _DIFFUSE_PRIOR * sensor.noise
            states[name] = ReadingState.model_construct(
                **{"next": parse(name)} if plant.discrete else {"rate": parse("0")},  # type: ignore[arg-type]
                initial=sensor.clip(1.0),
                sd=prior_sd,
                noise=prior_sd / math.sqrt(plant.period / plant.seconds_per_unit),
                unit=sensor.unit,
                about=sensor.about,
            )
    return plant.changed(states=states)
