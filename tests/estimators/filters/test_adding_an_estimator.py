"""docs/adding-an-estimator.md, followed on a copy of the source."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
from filterpy.kalman import KalmanFilter

from tests.processes import ENVIRONMENT, ROOT

PACKAGES = ("plant_configs", "estimators", "drivers", "simulator", "service", "softsense")
PLANT = """
format = 1
name = "decay"
period = 1.0
states.x = { next = "0.9*x", initial = 0, sd = 1, noise = 0.1 }
measurements.x = { noise = 0.5 }
estimator.kind = "fading"
"""
READINGS = [0.3, -0.2, 0.6, 0.1, 0.4, 0.9]
PROGRAM = """
import json, softsense
plant = softsense.load_plant("decay.toml")
result = softsense.replay(plant, "log.csv")
standings = softsense.compare(plant, ["fading"], runs=1, duration=20).rows
print(json.dumps([result.value("x").tolist(), [row.kind for row in standings]]))
"""


def test_the_estimator_of_the_page_replays_as_filterpys_and_is_compared(tmp_path):
    page = (ROOT / "docs/adding-an-estimator.md").read_text("utf-8")
    code, line = re.findall(r"(?ms)^```\w*\n(.*?)^```", page)
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package)
    (tmp_path / re.search(r"Save this as `(.*?)`", page)[1]).write_text(code)
    table = tmp_path / re.search(r"to the table in `(.*?)`", page)[1]
    table.write_text(table.read_text().replace(" = {\n", " = {\n" + line, 1))
    (tmp_path / "decay.toml").write_text(PLANT)
    rows = "".join(f"{time},{reading}\n" for time, reading in enumerate(READINGS))
    (tmp_path / "log.csv").write_text("time,x\n" + rows)

    environment = ENVIRONMENT | {"PYTHONPATH": str(tmp_path)}
    printed = subprocess.check_output(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment
    )
    estimates, compared = json.loads(printed)

    reference = KalmanFilter(1, 1)
    reference.F[:], reference.H[:], reference.Q[:], reference.R[:] = 0.9, 1, 0.1**2, 0.5**2
    reference.alpha = 1.02
    means, *_ = reference.batch_filter(READINGS, update_first=True)
    np.testing.assert_allclose(estimates, means.ravel(), atol=1e-9)
    assert set(compared) == {"fading"}
