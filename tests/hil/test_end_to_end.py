"""`sim` and `run` as separate processes, joined only by a serial line or a socket."""

import json
import signal
import sys
from datetime import datetime

import numpy as np
import pytest

from tests.processes import ROOT, TOKEN, alive, errors_in_sd, overrides, wait_for


@pytest.mark.slow
@pytest.mark.needs("influxd")
@pytest.mark.parametrize(
    ("plant", "hidden"),
    [("heater_mixer", ["T1", "beta"]), ("quadruple_tank", ["h3", "h4"]), ("tclab", ["H1", "H2"])],
)
def test_rest_follows_the_truth_and_influxdb_holds_the_same(lab, influx, plant, hidden):
    sim = lab.sim(plant, speed=40, flags=["--truth", "truth.csv"])
    service = lab.serve(*sim.wired, *influx.flags)
    latest = service.until(lambda e: e["seq"] > 400 and e["quality"] == "good")
    for name in hidden:
        assert np.sqrt(np.mean(errors_in_sd(service, lab.folder / "truth.csv", name) ** 2)) < 2.5
    query = f"SELECT * FROM estimate WHERE rig = '{plant}' AND seq = {latest['seq']}"
    (point,) = wait_for(lambda: influx.query(query))
    assert point["time"] / 1e9 == pytest.approx(
        datetime.fromisoformat(latest["time"]).timestamp(), abs=1e-6
    )
    for name, value in latest["values"].items():
        assert (point[name], point[f"{name}_sd"]) == (value["value"], value["sd"])
    for measurement in ("sensor", "input", "loop"):
        assert influx.query(f"SELECT * FROM {measurement} WHERE time = {point['time']}")


@pytest.mark.slow
def test_the_demo_finds_beta_and_ctrl_c_leaves_nothing_behind(lab):
    demo = lab.serve("--speed", 60, command="demo")

    def found(estimate):
        beta = estimate["values"]["beta"]
        return beta["sd"] < 0.02 and abs(beta["value"] - 0.9) < 0.02

    demo.until(found)
    assert demo.history()[0]["values"]["beta"]["value"] == 0.8
    assert demo.estimate("quadruple_tank")["values"]["h4"]["sd"] < 0.1
    demo.expect(r"beta +0\.\d+ +0\.\d+ +0\.900")
    loop = demo.health()["loop"]["pid"]
    assert demo.stop(signal.SIGINT, group=True) == 0
    assert not alive(loop)


@pytest.mark.slow
def test_a_new_plant_file_can_be_checked_simulated_probed_and_run(lab):
    lab.command("new", "bath.toml")
    assert "exists already" in lab.command("new", "bath.toml", status=2).stderr
    lab.command("check", "bath.toml")
    port = {"devices.daq.port": str(lab.folder / "tty"), "devices.daq.timeout": 2}
    assert "check the cable" in lab.command("probe", "bath.toml", *overrides(port), status=1).stdout
    sim = lab.sim("bath.toml", port, speed=200)
    channels = json.loads(lab.command("probe", "bath.toml", *overrides(port), "--json").stdout)[
        "channels"
    ]
    assert (channels["heater"]["raw"], channels["heater"]["value"]) in (
        ([7200], 20),
        ([13_600], 60),
    )
    lab.serve(*sim.wired).until(
        lambda e: e["values"]["UA"]["sd"] < 0.5 and abs(e["values"]["UA"]["value"] - 14) < 1
    )


def run_example(lab, service, script, *arguments):
    command = [sys.executable, ROOT / "examples" / script, "--url", service.url, *arguments]
    example = lab.start(command, env={"SOFTSENSE_TOKEN": TOKEN})
    assert example.popen.wait(200) == 0, example.output


@pytest.mark.slow
def test_the_example_controller_holds_the_tanks_at_their_set_point(lab):
    writable = {f"devices.plc.channels.{pump}.writable": True for pump in ("v1", "v2")}
    sim = lab.sim(
        "quadruple_tank", writable | {"devices.plc.timeout": 5}, 30, ["--truth", "truth.csv"]
    )
    run_example(lab, lab.serve(*sim.wired), "hold_levels.py", "--levels", 14, 11, "--ticks", 300)
    sim.stop()
    truth = np.genfromtxt(lab.folder / "truth.csv", delimiter=",", names=True)[-60:]
    assert (truth["h1_true"].mean(), truth["h2_true"].mean()) == pytest.approx((14, 11), abs=0.15)


@pytest.mark.slow
def test_the_example_excitation_drives_the_heater_over_rtu(lab):
    settings = {
        "devices.daq.channels.I1.writable": True,
        "devices.daq.timeout": 5,
        "simulation.inputs.I1": 45,
    }
    service = lab.serve(*lab.sim("heater_mixer", settings).wired)
    run_example(lab, service, "excite.py", "I1", 20, 60, "--hold", 5, 10, "--ticks", 80)
    levels = [round(estimate["inputs"]["I1"]) for estimate in service.history()]
    assert set(levels) - {45} == {20, 60}
    assert np.count_nonzero(np.diff(levels)) >= 5
