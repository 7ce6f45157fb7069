import json
import tomllib

import numpy as np
import pytest

from plant_configs.schema.loader import read_plant_text
from softsense import (
    load_plant,
)
from tests.processes import errors_in_sd, overrides


@pytest.mark.slow
def test_the_fitted_file_keeps_its_comments_and_is_ready_for_parameter_noise(lab):
    lab.command("sim", "tclab", "--duration", 300, "--seed", 1, "--out", "log.csv")
    lab.command("fit", "tclab", "log.csv", "--free", "p1,ua", "--out", "rig.toml")
    text = (lab.folder / "rig.toml").read_text()
    assert all(line in text for line in read_plant_text("tclab").splitlines() if "#" in line)
    assert tomllib.loads(text)["covariance"]["parameters"]["names"] == ["p1", "ua"]
    quiet = [f"--set=states.{name}.noise=0" for name in ("H1", "H2", "T1", "T2")]
    flags = ["--trust-only", "--json", "--out", "rig.toml", *quiet]
    assert "no process noise" in lab.command("tune", "rig.toml", "log.csv", *flags, status=2).stderr
    done = lab.command(
        "tune", "rig.toml", "log.csv", *flags, "--set=estimator.parameter_noise=true"
    )
    trust = json.loads(done.stdout)["settings"]["estimator.trust"]["after"]
    assert load_plant(lab.folder / "rig.toml").estimator.trust == trust < 1


@pytest.mark.slow
def test_an_identified_plant_runs_live_and_finds_a_level_that_has_no_sensor(lab):
    borrowed = ["--set", "measurements.h3.noise=0.02"]
    lab.command(
        "sim", "quadruple_tank", "--duration", 6000, "--seed", 2, "--out", "log.csv", *borrowed
    )
    columns = ["--inputs", "v1,v2", "--outputs", "h1,h2,h3", "--unmeasured", "h3"]
    files = ["--like", "quadruple_tank", "--out", "box.toml", "--report", "box.html", "--json"]
    found = json.loads(lab.command("identify", "log.csv", *columns, *files).stdout)
    assert np.array(found["gain"])[2] == pytest.approx([0, 2 * 1.634 / 3], abs=0.1)
    sim = lab.sim("quadruple_tank", {"devices.plc.timeout": 5}, 40, ["--truth", "truth.csv"])
    wiring = {"devices.plc.port": int(sim.place.split(":")[1]), "devices.plc.timeout": 5}
    service = lab.serve("box.toml", "--speed", 40, *overrides(wiring))
    service.until(lambda e: e["seq"] > 400 and e["quality"] == "good")
    assert np.sqrt(np.mean(errors_in_sd(service, lab.folder / "truth.csv", "h3") ** 2)) < 2.5
    assert service.estimate()["values"]["h3"]["sd"] < 0.15
