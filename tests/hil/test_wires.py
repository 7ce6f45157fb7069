"""The service on wires that behave as real ones do."""

import sys
from contextlib import closing

import pytest

from drivers.wiring import Wiring
from softsense import Bench, load_plant
from tests.processes import wait_for
from tests.wire import values


def test_every_tick_is_read_from_a_device_that_closes_idle_connections(lab):
    hasty = {"period": 2, "simulation.idle_timeout": 0.4, "devices.plc.timeout": 5}
    service = lab.serve(*lab.sim("quadruple_tank", hasty, speed=10).wired)
    service.until(lambda estimate: estimate["seq"] >= 12)
    for estimate in service.history():
        assert (estimate["quality"], estimate["held"]) == ("good", [])


@pytest.mark.skipif(sys.platform != "linux", reason="needs inotify")
@pytest.mark.parametrize("startup", [0, 1.2], ids=["startup forgotten", "startup given"])
def test_an_rtu_slave_that_resets_when_its_port_opens_is_read(startup):
    timeout = 5 if startup else 0.1
    arduino = {"simulation.boot": 1, "devices.daq.startup": startup, "devices.daq.timeout": timeout}
    with Bench(load_plant("heater_mixer", arduino)) as bench, closing(Wiring()) as wiring:
        driver = wiring.driver(bench.wired_plant.devices["daq"])
        if startup:
            assert driver.write("I1", 25) == 25
            assert values(driver.read())["I1"] == 25
        else:
            wait_for(lambda: None not in values(driver.read()).values())
