import json
from urllib.request import urlopen

import numpy as np
import pytest

from benchmarks.calibration import varying_mixer
from estimators.calibration.left_out import Stretch, folds_of, to_learn_from
from estimators.calibration.scores import score
from estimators.calibration.thinning import Thinning
from estimators.calibration.tune import Run
from plant_configs.schema.loader import overridden
from softsense import InputError, calibrate, load_plant, replay, report, save_plant, simulate
from tests.plants import plant
from tests.processes import ROOT

# No sensor shows z, whose gain differs from day to day.
RIG = {
    "parameters.share.value": 0.5,
    "states.z": {"rate": "(share*u - z) / 20", "initial": 0, "sd": 0.1, "noise": 0.003},
    "simulation.inputs.u": {"prbs": [2, 10], "hold": [20, 60]},
}
GUESS = plant(overrides=RIG | {"parameters.share": 0.3, "parameters.tau": 15})
TRUTH = plant(overrides=RIG | {"parameters.share.variation": 0.03})


def day(seed, seconds=300):
    log = simulate(TRUTH, seconds, seed)
    return {name: log[name] for name in ("time", "u", "x", "z_true")}


@pytest.fixture(scope="module")
def calibration():
    return calibrate(GUESS, [day(k) for k in range(12)], ["share", "tau"], reference=["z"], folds=3)


@pytest.mark.slow
def test_it_finds_the_parameters_and_how_they_vary(calibration):
    share, tau = (calibration.plant.parameters[name] for name in ("share", "tau"))
    assert (share.value, tau.value) == pytest.approx((0.5, 10), rel=0.06)
    assert share.variation == pytest.approx(0.03, rel=0.6)
    kept = [each.score for each in calibration.refinements if each.kept]
    assert kept == sorted(kept, reverse=True)
    assert calibration.after["z"].interval_score < calibration.before["z"].interval_score / 10


@pytest.mark.slow
def test_the_left_out_figures_foretell_those_of_fresh_runs(calibration):
    fresh = [replay(calibration.plant, day(100 + k)).scores["z_true"] for k in range(40)]
    assert np.mean([each.coverage for each in fresh]) > 0.85
    rmse = np.mean([each.rmse for each in fresh])
    assert rmse == pytest.approx(calibration.after["z"].rmse, rel=0.4)


@pytest.mark.slow
def test_the_file_says_which_bands_were_judged_until_it_is_changed(calibration, lab):
    save_plant(calibration.plant, lab.folder / "rig.toml")
    saved = load_plant(lab.folder / "rig.toml")
    assert (saved.bands["z"].status, saved.bands["x"].status) == ("validated", "model")
    assert overridden(saved, {"title": "Bench 2"}).bands["z"].status == "validated"
    assert "has changed" in overridden(saved, {"states.z.noise": 0}).bands["z"].note
    assert "12 runs, left out in 3 groups" in lab.command("check", "rig.toml").stdout


def test_the_service_says_what_each_band_rests_on(lab):
    pushed = {
        "devices.daq": {"driver": "push", "channels": {"Q1": {}, "Q2": {}, "T1": {}, "T2": {}}}
    }
    example = load_plant(ROOT / "examples/byu_tclab.toml", pushed)
    save_plant(example, lab.folder / "rig.toml")
    with urlopen(f"{lab.serve('rig.toml').url}/api/v1/rigs") as reply:
        (rig,) = json.load(reply)["rigs"]
    assert [rig["values"][name]["band"] for name in ("T2", "T1")] == ["validated", "model"]
    assert "2 runs, left out in turn" in rig["values"]["T2"]["band_note"]


@pytest.mark.slow
def test_the_report_shows_each_left_out_run(calibration, tmp_path):
    report(calibration, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert (page.count("<h2>Left out"), page.count("<img")) == (12, 12)


@pytest.mark.slow
def test_without_a_reference_the_hidden_estimate_is_left_alone_and_that_is_said():
    given = plant(overrides=RIG | {"parameters.tau": 15})
    logs = [{name: day(k)[name] for name in ("time", "u", "x")} for k in range(3)]
    found = calibrate(given, logs, ["share", "tau"])
    assert found.plant.parameters["tau"].value == pytest.approx(10, rel=0.1)
    assert (found.plant.parameters["share"].value, found.plant.states["z"].noise) == (0.5, 0.003)
    assert {band.status for band in found.plant.bands.values()} == {"model"}
    assert any("no hidden estimate could be checked" in line for line in found.verdict)


@pytest.mark.slow
def test_one_log_is_left_out_in_blocks_by_the_command(lab):
    lab.command("sim", "tclab", "--duration", 600, "--seed", 1, "--out", "log.csv")
    flags = ["--free", "p2", "--reference", "T2", "--folds", 3, "--out", "rig.toml", "--json"]
    wrong = "--set=parameters.p2=0.004"
    found = json.loads(lab.command("calibrate", "tclab", "log.csv", wrong, *flags).stdout)
    assert (found["method"], len(found["left_out"])) == ("one run, left out in 3 blocks", 3)
    assert any("One run cannot show" in line for line in found["verdict"])
    true, fitted = (
        load_plant(p).parameters["p2"].value for p in ("tclab", lab.folder / "rig.toml")
    )
    assert fitted == pytest.approx(true, rel=0.2)


@pytest.mark.long
def test_the_band_holds_on_a_mixer_that_varies_and_has_a_term_that_the_model_lacks():
    before, after = varying_mixer(seed=0, fresh_runs=50)
    assert before.coverage < 0.7  # so leaving the file alone would fail
    assert (0.85 < after.coverage < 1, after.rmse < before.rmse) == (True, True)


def run_of(rows):
    time = np.arange(rows, dtype=float)
    samples = np.column_stack([time, np.ones(rows), time])
    return Run(samples, {"z": time}, samples, np.ones(rows, bool))


def test_nothing_that_is_left_out_is_learnt_from():
    runs, every_row = [run_of(rows) for rows in (30, 40, 50)], Thinning(1, 1)
    folds = folds_of(runs, 5)
    assert folds == [[Stretch(0)], [Stretch(1)], [Stretch(2)]]
    assert [len(run.samples) for run in to_learn_from(GUESS, runs, folds[1], every_row)] == [30, 50]

    middle = folds_of(runs[:1], 3)[1]
    (run,) = to_learn_from(GUESS, runs[:1], middle, every_row)
    for values in (run.samples[:, 2], run.hidden["z"]):
        assert np.flatnonzero(np.isnan(values)).tolist() == list(range(10, 20))
    assert np.isfinite(run.samples[:, 1]).all()


def test_a_block_is_its_mean_at_its_middle_and_counts_for_one_reading_at_most():
    samples, thinning = run_of(4000).samples, Thinning(1, 10)
    samples[3, 2] = 1e3
    assert thinning.samples(GUESS, samples)[[1, 3]].tolist() == [[4.5, 1, 5.25], [14.5, 1, 14.5]]
    samples[:, 2] += np.random.default_rng(0).normal(0, 0.3, 4000)
    assert thinning.scatter(GUESS, samples)["x"] == pytest.approx(0.3, rel=0.15)
    restored = thinning.restored(thinning.plant(GUESS), like=GUESS)
    assert restored.measurements["x"].noise == pytest.approx(0.1, rel=1e-3)
    assert (restored.period, restored.estimator) == (GUESS.period, GUESS.estimator)


def test_the_interval_score_is_the_width_and_forty_times_the_miss():
    found = score(np.zeros(2), np.ones(2), np.array([1.0, 2.96]))
    assert found.interval_score == pytest.approx(2 * 1.96 + 40 * 1 / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "--folds: expected 2 to 100"),
        ({"block": float("nan")}, "--block: expected"),
        ({"hold": ["zz"]}, "--hold: unknown noise setting 'zz'"),
        ({"free": ["shar"]}, "share"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message):
    with pytest.raises(InputError, match=message):
        calibrate(GUESS, day(0, 30), **arguments)
