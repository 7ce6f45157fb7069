"""`tune` on the real quadruple tank, against the first release with its C compiler."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.timing import Rows

_FIRST_RELEASE = "0a7e562"
_REPOSITORY = Path(__file__).parents[1]
_TIMED = """
import sys, time
from softsense import load_plant, tune
plant, reference, *logs = sys.argv[1:]
began = time.perf_counter()
tune(load_plant(plant), logs, reference=reference.split(), hide_after=1 if reference else None)
print(time.perf_counter() - began)
"""


def tank_tuning() -> Rows:
    """Both tune that release's plant file. Its compiled model is not yet in its cache."""
    if not (data := os.environ.get("SOFTSENSE_RIG_DATA")):
        yield "`tune` on 16 tank runs", "", "not run: set SOFTSENSE_RIG_DATA", False
        return
    found = Path(data, "quadruple_tank").resolve().glob("*.tdms")
    logs = sorted(str(path) for path in found if "empty" not in path.name)
    archive = subprocess.check_output(["git", "archive", _FIRST_RELEASE], cwd=_REPOSITORY)
    for reference, how in (("", "no reference"), ("h3 h4", "the upper levels as references")):
        with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(old, filter="data")
            plant = f"{old}/examples/usp_quadruple_tank.toml"
            command = [sys.executable, "-c", _TIMED, plant, reference, *logs]
            environment = os.environ | {"XDG_CACHE_HOME": old}
            then, now = (
                float(subprocess.check_output(command, cwd=source, env=environment))
                for source in (old, _REPOSITORY)
            )
        measured = f"{then / now:.1f}x ({now:.0f} against {then:.0f} s)"
        work = f"`tune` on {len(logs)} tank runs, {how}"
        yield work, "5x the first release", measured, then / now >= 5
