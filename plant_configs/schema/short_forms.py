"""Short forms of the plant file, written out as plain states and parameters.

Filters and simulator see only the result, so each of these works with every estimator.
"""

import math
from typing import Any

from plant_configs.schema.errors import KeyProblem, unknown
from plant_configs.schema.expressions import Expression, parse
from plant_configs.schema.profiles import cell_means, in_cells
from plant_configs.schema.tables import Disturbance, Parameter, Plant, ReadingState

# A state that is only a reading has so wide a prior, in sensor sds, that it equals the reading.
_DIFFUSE_PRIOR = 1e7


def expand(written: Plant, cells: int | None = None) -> Plant:
    """Raises KeyProblem."""
    plant = _with_disturbances(in_cells(written, cells or written.cells))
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
    biased = {}
    for table in ("inputs", "measurements"):
        for name, entry in getattr(plant, table).items():
            if entry.bias:
                key, about = f"{table}.{name}.bias", f"bias of {name}"
                biased[name] = add(key, f"{name}_bias", entry.bias, plant.unit_of(name), about)
    if not biased:
        return plant.changed(parameters=parameters)

    true_inputs = {name: f"({name} + {biased[name]})" for name in biased if name in plant.inputs}

    def driven(entry: Any, key: str) -> Any:
        expression = getattr(entry, key)
        return entry.changed(**{key: expression.substituted(true_inputs)}) if expression else entry

    sensors = {name: driven(sensor, "equals") for name, sensor in plant.measurements.items()}
    for name in biased.keys() & sensors.keys():
        clean = sensors[name].equals.text if sensors[name].equals else name
        sensors[name] = sensors[name].changed(
            equals=parse(f"{clean} + {biased[name]}"), unit=plant.unit_of(name)
        )
    return plant.changed(
        parameters=parameters,
        measurements=sensors,
        states={name: driven(state, state.form) for name, state in plant.states.items()},
        helpers={name: helper.substituted(true_inputs) for name, helper in plant.helpers.items()},
        outputs={name: driven(output, "equals") for name, output in plant.outputs.items()},
    )


def _with_dead_times_bounded(plant: Plant) -> Plant:
    """So that a fit makes none negative."""
    parameters = dict(plant.parameters)
    for name in {each.time.text for each in plant.delayed_inputs.values()} & parameters.keys():
        parameters[name] = parameters[name].changed(min=max(parameters[name].bounds[0], 0.0))
    return plant.changed(parameters=parameters)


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
