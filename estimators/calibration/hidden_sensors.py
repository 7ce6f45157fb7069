"""Withholding a sensor from the filter, so that it can serve as a reference."""

from collections.abc import Collection

from plant_configs.schema.tables import Output, Plant


def with_hidden_outputs(plant: Plant, hidden: Collection[str]) -> tuple[Plant, dict[str, str]]:
    """The plant with an output for what each hidden sensor should read; and their names."""
    outputs, published_as = dict(plant.outputs), {}
    for name in hidden:
        equation = plant.sensor_equations.get(name)
        if equation is None:  # no sensor, but a column that holds a published quantity
            published_as[name] = name
        elif equation.text in plant.published:
            published_as[name] = equation.text
        else:
            published_as[name] = f"{name} (hidden)"
            outputs[published_as[name]] = Output(equals=equation, unit=plant.unit_of(name))
    # A sensor that was hidden on purpose is not a sensor that is out.
    sensors = {
        name: sensor.changed(manual=True) if name in hidden else sensor
        for name, sensor in plant.measurements.items()
    }
    return plant.changed(outputs=outputs, measurements=sensors), published_as
