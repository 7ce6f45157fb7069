import json

import pytest

from tests.processes import overrides

WRITABLE = {f"devices.plc.channels.{pump}.writable": True for pump in ("v1", "v2")}


@pytest.fixture
def tanks(lab):
    """The simulated quadruple tank, with writable pumps that otherwise stay at 3 V."""
    patient = {"simulation.inputs": {"v1": 3, "v2": 3}, "devices.plc.timeout": 5}
    sim = lab.sim("quadruple_tank", WRITABLE | patient)

    def pump():
        return json.loads(lab.command("probe", *without_speed(sim.wired), "--json").stdout)[
            "channels"
        ]["v1"]["value"]

    sim.pump = pump
    sim.serve = lambda *flags, settings=None, **options: lab.serve(
        *sim.wired, *flags, *overrides(settings or {}), **options
    )
    return sim


def without_speed(arguments):
    at = arguments.index("--speed")
    return arguments[:at] + arguments[at + 2 :]
