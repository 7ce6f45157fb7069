"""fit, tune and their reports."""

import json
import tomllib

import pytest
from scipy.stats import linregress

from benchmarks import calibration, real_rigs
from plant_configs.schema.loader import read_plant_text, shipped
from softsense import InputError, fit, load_plant, replay, report, save_plant, simulate, tune
from tests.plants import plant


@pytest.mark.timeout(900)
def test_the_intervals_cover_the_truth_from_a_poor_start():
    covered = calibration.coverage(calibration.CONSTANT, 100)
    assert min(covered.values()) >= 90
    assert min(covered.values()) < 100


def test_a_drifting_parameter_is_followed_while_the_others_are_fitted():
    assert min(calibration.coverage({}, 3).values()) >= 2


@pytest.mark.parametrize("scenario", [{}, calibration.MATCHED], ids=["beta steps", "beta drifts"])
def test_tuning_recovers_from_settings_thirty_times_off(scenario):
    assert max(calibration.tuning_loss(scenario, 4)) < 1.1


def test_with_white_noise_it_agrees_with_a_straight_line_fit():
    line = plant(overrides={"states.x": {"rate": "gain", "initial": 0, "sd": 1e6}})
    log = simulate(line, 2000, 0)
    found, expected = fit(line, log, ["gain"]), linregress(log["time"], log["x"])
    assert found.parameters["gain"].value == pytest.approx(expected.slope, abs=1e-9)
    assert found.initial[0]["x"] == pytest.approx(expected.intercept, abs=1e-6)
    assert 0.5 < found.parameters["gain"].sd / expected.stderr < 2
    assert found.verdict == [
        "No lack of fit: the residuals are no larger than the sensor noise explains."
    ]


def test_parameters_that_only_appear_together_are_called_undetermined():
    settings = {
        "parameters.twin.value": 2,
        "states.x.rate": "(gain*twin*u - x)/tau",
        "states.x.noise": 0,
    }
    rig = plant(overrides=settings | {"simulation.inputs.u": {"prbs": [0, 1], "hold": [10, 30]}})
    logs = [simulate(rig, 300, seed) for seed in (0, 1)]
    logs[1] = {name: column[50:] for name, column in logs[1].items()}
    found = fit(rig, logs, ["gain", "twin", "tau"])
    assert found.undetermined == ["gain", "twin"]
    assert found.initial[1]["x"] == pytest.approx(logs[1]["x_true"][0], abs=0.1)


def test_a_bound_holds_and_a_wrong_model_lacks_fit():
    log = simulate(plant(overrides={"simulation.inputs.u": 5, "states.x.noise": 0}), 200, 0)
    found = fit(plant(overrides={"parameters.gain": {"value": 0.5, "max": 0.8}}), log, ["gain"])
    assert found.parameters["gain"].value == pytest.approx(0.8)
    assert ("on its bound" in found.verdict[0], found.lack_of_fit.p < 1e-9) == (True, True)
    with pytest.raises(InputError, match="did you mean 'gain'"):
        fit(plant(), log, ["gian"])


@pytest.mark.parametrize("calibrate", [fit, tune])
def test_a_model_that_blows_up_is_refused_at_once(calibrate):
    log = simulate(plant(), 5000, 0)
    with pytest.raises(InputError, match="blows up"):
        calibrate(plant(overrides={"states.x.rate": "1 + exp(50*x^2)", "states.x.initial": 1}), log)


def test_a_discrete_model_is_fitted_across_gaps():
    settings = {
        "states.x": {"next": "gain*x/2 + u", "initial": 0},
        "simulation.parameters.gain": 1.6,
    }
    rig = plant(overrides=settings | {"simulation.inputs.u": {"prbs": [0, 1], "hold": [9, 9]}})
    log = {name: column[::3] for name, column in simulate(rig, 600, 0).items()}
    assert fit(rig, log, ["gain"]).parameters["gain"].value == pytest.approx(1.6, abs=0.01)


def test_trust_alone_finds_a_common_factor_and_spikes_do_not_fool_it():
    log = simulate(plant(), 3000, 0)
    log["x"][100::300] += 20
    doubtful = plant(overrides={"states.x.noise": 1})
    assert tune(doubtful, log, trust_only=True).plant.estimator.trust == pytest.approx(100, rel=0.2)
    tuned = tune(doubtful, log).plant
    assert (tuned.states["x"].noise, tuned.measurements["x"].noise) == pytest.approx(
        (0.1, 0.1), rel=0.12
    )


def test_a_reference_makes_the_hidden_band_honest_and_a_narrow_start_is_widened():
    sensors = {"measurements.h3": {"noise": 0.01}, "states.h1.sd": 0.02}
    log = simulate(
        load_plant("quadruple_tank", sensors | {"simulation.parameters.g2": 0.57}), 3000, 0
    )
    tanks = load_plant("quadruple_tank", sensors)
    tuned = tune(tanks, log, reference=["h3"])
    before, after = (replay(p, log, hide=["h3"]).scores["h3"] for p in (tanks, tuned.plant))
    assert (before.coverage < 0.5, after.coverage > 0.9, after.band < 3 * after.rmse) == (True,) * 3
    assert tuned.plant.states["h1"].sd > 0.3


@pytest.mark.parametrize("name", shipped())
def test_a_plant_is_saved_unchanged_or_from_nothing(tmp_path, name):
    save_plant(load_plant(name), tmp_path / "same.toml", like=name)
    assert (tmp_path / "same.toml").read_text() == read_plant_text(name)
    save_plant(load_plant(name), tmp_path / "fresh.toml")
    assert (
        load_plant(tmp_path / "fresh.toml").written.model_dump()
        == load_plant(name).written.model_dump()
    )


def test_the_fitted_file_keeps_its_comments_and_is_ready_for_parameter_noise(lab):
    lab.command("sim", "tclab", "--duration", 900, "--seed", 1, "--out", "log.csv")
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


def test_a_report_stands_alone_and_shows_text_as_text(tmp_path, browser):
    title = "<script>document.title='hacked'</script>"
    rig = plant(
        overrides={"title": title, "states.x.unit": r"$\broken{$", "simulation.inputs.u": 1}
    )
    log = simulate(rig, 500, 0)
    for result, phrase in [
        (replay(rig, log), "the filter is consistent"),
        (replay(plant(overrides={"title": title, "states.x.noise": 1e-3}), log), "too narrow"),
        (fit(rig, log, ["gain"]), "Lack of fit"),
        (tune(rig, log), "states.x.noise"),
    ]:
        report(result, tmp_path / "report.html")
        browser.get((tmp_path / "report.html").as_uri())
        assert title in browser.text("h1")
        assert phrase in browser.text("body")
        drawn = "return [...document.images].map(i => i.naturalWidth > 0 && i.src.slice(0, 5))"
        assert browser.execute_script(drawn) == ["data:"] * 2


@pytest.mark.parametrize("run", ["sine", "step"])
def test_heater_2_cannot_be_found_where_it_was_never_used(lab, rig_data, run):
    done = lab.command(
        "fit", "tclab", rig_data / f"tclab/nd_dowling_{run}.csv", "--free", "p1,p2,ua,uc,tau"
    )
    assert "p2 (gain of heater 2) cannot be determined" in done.stdout
    assert "p1 (gain of heater 1) cannot" not in done.stdout


def test_the_tclab_example_finds_its_hidden_sensor(rig_data):
    scores = dict(real_rigs.judge_tclab(rig_data))
    assert scores["T2 from T1"].rmse < min(0.5, scores["T2, the model alone"].rmse)
    assert scores["T2 from T1"].coverage > 0.85


def test_the_cascaded_tanks_reach_the_published_figures(rig_data):
    physical, linear = dict(real_rigs.judge_cascaded_tanks(rig_data)).values()
    assert (physical.rmse < 0.18, linear.rmse < 0.75) == (True, True)


def test_the_quadruple_tank_beats_a_roughly_tuned_filter(rig_data):
    """The 0.7 that was aimed at is missed on lqg_step; see docs/real-rigs.md."""
    scores = dict(real_rigs.judge_quadruple_tank(rig_data))
    for filled, baseline in (("lqg_step, h3", 1.40), ("hinf_disturbance, h4", 0.17)):
        assert scores[f"{filled}, start known"].rmse < baseline
        assert scores[f"{filled}, start unknown"].coverage > 0.85


@pytest.mark.parametrize("fault", ["pinned at max", "input reads 7000"])
def test_a_fit_leaves_out_what_the_filter_would_refuse(fault):
    truth = {"states.x.noise": 0, "simulation.inputs.u": 5}
    log = simulate(plant(overrides=truth), 200, 0)
    limits = {"inputs.u.min": 0, "inputs.u.max": 10}
    if fault == "pinned at max":
        limits["measurements.x.max"] = 4
        log["x"] = log["x"].clip(max=4)
    else:
        log["u"][50:60] = 7000
    found = fit(plant(overrides=limits | {"parameters.gain.value": 0.5}), log, ["gain"])
    assert found.parameters["gain"].value == pytest.approx(1, abs=0.05)
