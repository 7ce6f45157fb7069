"""The product outside its checkout, with only the dependencies that it declares."""

import signal
import subprocess
import sys

import pytest

from tests.processes import ROOT, Served


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.needs("git")
@pytest.mark.timeout(800)
def test_the_demo_works_from_a_wheel_and_from_a_git_url(lab):
    venv = lab.folder / "venv"
    run(sys.executable, "-m", "venv", venv)
    run(venv / "bin/pip", "wheel", "--no-deps", "--wheel-dir", lab.folder, ROOT)
    (wheel,) = lab.folder.glob("softsense-*.whl")
    for source in (wheel, f"git+{ROOT.as_uri()}"):
        run(venv / "bin/pip", "install", "--no-compile", "-c", ROOT / "constraints.txt", source)
        command = [venv / "bin/softsense", "demo", "--port", 0]
        demo = lab.start(command, Served, {"PYTHONPATH": ""}).connect()
        assert demo.estimate("heater_mixer", after=20)["values"]["beta"]["sd"] < 0.2
        assert demo.estimate("quadruple_tank", after=20)["values"]["h3"]["sd"] < 1
        assert demo.stop(signal.SIGINT, group=True) == 0
        run(venv / "bin/pip", "uninstall", "--yes", "softsense")
