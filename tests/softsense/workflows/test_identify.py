import pytest

from softsense import (
    InputError,
    identify,
    load_plant,
    simulate,
)


def test_an_identified_plant_borrows_the_wiring_of_all_but_what_is_unmeasured():
    tanks = load_plant("quadruple_tank")
    log = simulate(tanks, 600, 0)
    found = identify(log, ["v1", "v2"], ["h1", "h2"], order=2, unmeasured=["h2"], like=tanks)
    assert set(found.plant.devices["plc"].channels) == {"v1", "v2", "h1"}
    assert [sensor.manual for sensor in found.plant.measurements.values()] == [False, True]
    assert found.plant.inputs["v1"].max == tanks.inputs["v1"].max
    with pytest.raises(InputError, match="--unmeasured: unknown output 'h3'"):
        identify(log, ["v1", "v2"], ["h1", "h2"], unmeasured=["h3"])
