"""Each result has a short repr and a plot, and shows itself in a notebook."""

import io
import re
from dataclasses import replace

import nbformat
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.image import imread
from nbclient import NotebookClient

import softsense
from tests.plants import plant
from tests.processes import ENVIRONMENT, ROOT, slow_case

TITLE = "<script>alert(1)</script> $x$"


@pytest.fixture(scope="module")
def rig():
    steps = {"prbs": [0, 1], "hold": [5, 20]}
    return plant(overrides={"title": TITLE, "simulation.inputs.u": steps})


@pytest.fixture(scope="module")
def logs(rig):
    return [softsense.simulate(rig, 300, seed) for seed in (0, 1)]


def in_a_notebook(anything):
    shown, _ = DisplayFormatter().format(anything)
    return shown


@pytest.mark.parametrize(
    ("make", "line", "heading"),
    [
        (lambda rig, logs: softsense.replay(rig, logs[0]), r"Replay of .*301 rows, RMSE", "sd"),
        (lambda rig, logs: softsense.fit(rig, logs, ["gain"]), r"Fit of .*gain = \d", "fitted"),
        (softsense.tune, r"Tuning of .*states\.x\.noise = \d", "after"),
        slow_case(softsense.calibrate, r"Calibration of .*% in the band", "left out"),
        (
            lambda rig, logs: softsense.identify(logs[0], ["u"], list(rig.measurements), order=1),
            r"Identification of .* by subspace: held-out RMSE \d",
            "held out",
        ),
        slow_case(
            lambda rig, logs: softsense.compare(rig, ["ekf", "ukf"], runs=2, duration=50),
            r"Comparison of ekf, ukf: 2 runs",
            "coverage",
        ),
    ],
    ids=["replay", "fit", "tune", "calibrate", "identify", "compare"],
)
@pytest.mark.slow
def test_a_result_shows_as_a_line_a_table_and_a_picture(rig, logs, tmp_path, make, line, heading):
    result = make(rig, logs)
    shown = in_a_notebook(result)
    assert re.match(f"<{line}", repr(result)), repr(result)
    assert shown["text/plain"] == repr(result) and len(repr(result)) < 160
    assert f"<th>{heading}</th>" in shown["text/html"]
    assert "<script>" not in shown["text/html"]

    figure = result.plot(tmp_path / "plot.svg")
    assert "<svg" in (tmp_path / "plot.svg").read_text("utf-8")
    assert imread(io.BytesIO(figure._repr_png_())).std() > 0
    assert "image/png" in in_a_notebook(figure)


def test_a_plot_draws_the_log_that_was_asked_for(rig, logs):
    tuning = softsense.tune(rig, logs)
    (sensor,) = rig.measurements
    for run, log in enumerate(logs):
        readings = tuning.plot(run=run).axes[0].lines[0]
        assert readings.get_ydata().tolist() == log[sensor].tolist()
    with pytest.raises(softsense.InputError, match="run: expected 0 to 1, not 2"):
        tuning.plot(run=2)


@pytest.mark.parametrize(
    ("name", "words"), [("no/such.png", "cannot be written"), ("plot.docx", "supported formats")]
)
def test_a_plot_that_cannot_be_saved_says_why(rig, logs, tmp_path, name, words):
    with pytest.raises(softsense.InputError, match=words):
        softsense.replay(rig, logs[0]).plot(tmp_path / name)


def test_text_from_a_file_stays_text(rig, logs):
    result = replace(softsense.replay(rig, logs[0]), source="$\\no$\x1b[2J.csv", notes=["<b>"])
    assert "\x1b" not in repr(result)
    html = in_a_notebook(result)["text/html"]
    assert "&lt;script&gt;" in html and "&lt;b&gt;" in html
    assert "image/png" in in_a_notebook(result.plot())


def test_a_plant_its_analysis_and_a_log_take_a_line_however_large(tmp_path):
    reactor = softsense.load_plant("tubular_reactor")
    (tmp_path / "wide.csv").write_text("time,a,b,c,d,e,f,g,h\n0,1,1,1,1,1,1,1,1\n1,2,2,2,2,2,2,2,2")
    assert re.fullmatch(r"<Plant tubular_reactor: states \d\d, .{,60}>", repr(reactor))
    assert re.fullmatch(r"<Analysis of tubular_reactor: .{,60}>", repr(softsense.analyse(reactor)))
    assert repr(softsense.read_log(tmp_path / "wide.csv")).endswith("wide.csv': 2 rows, 9 columns>")


@pytest.mark.slow
def test_the_example_notebook_goes_from_a_log_to_a_calibrated_sensor(tmp_path):
    notebook = nbformat.read(ROOT / "examples/calibrate_a_sensor.ipynb", as_version=4)
    own_folder = {"IPYTHONDIR": str(tmp_path)}
    NotebookClient(notebook, timeout=280).execute(cwd=str(tmp_path), env=ENVIRONMENT | own_folder)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output for output in outputs if output.get("name") == "stderr"] == []
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4

    guess, calibrated = (
        softsense.replay(softsense.load_plant(file), tmp_path / "thursday.csv", hide=["T2"])
        for file in ("tclab", tmp_path / "rig.toml")
    )
    assert calibrated.plant.parameters["p2"].value == pytest.approx(0.0026, rel=0.15)
    assert calibrated.scores["T2"].rmse < guess.scores["T2"].rmse / 2
    assert calibrated.scores["T2"].coverage > 0.85
