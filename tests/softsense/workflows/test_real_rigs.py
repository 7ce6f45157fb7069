import pytest

from benchmarks import real_rigs
from benchmarks.real_rigs import EXAMPLES, judge_tclab
from softsense import load_plant, read_log, replay
from tests.processes import ROOT


@pytest.mark.parametrize("run", ["sine", pytest.param("step", marks=pytest.mark.slow)])
def test_heater_2_cannot_be_found_where_it_was_never_used(lab, rig_data, run):
    done = lab.command(
        "fit", "tclab", rig_data / f"tclab/nd_dowling_{run}.csv", "--free", "p1,p2,ua,uc,tau"
    )
    assert "p2 (gain of heater 2) cannot be determined" in done.stdout
    assert "p1 (gain of heater 1) cannot" not in done.stdout


def test_the_tclab_example_finds_its_hidden_sensor(rig_data):
    """On a run that it has learnt from; its left-out figures are in the file."""
    plant, log = load_plant(EXAMPLES / "byu_tclab.toml"), rig_data / "tclab/byu_mimo_3s.txt"
    filtered, alone = (
        replay(plant, log, hide=hide).scores["T2"] for hide in (["T2"], ["T1", "T2"])
    )
    assert filtered.rmse < min(0.5, alone.rmse)
    assert filtered.coverage > 0.85


@pytest.mark.parametrize(
    ("example", "names"), [("byu_tclab", ["T2"]), ("usp_quadruple_tank", ["h3", "h4"])]
)
def test_a_calibrated_example_is_still_the_filter_that_was_judged(example, names):
    bands = load_plant(EXAMPLES / f"{example}.toml").bands
    assert [name for name, band in bands.items() if band.status == "validated"] == names


def test_the_cascaded_tanks_reach_the_published_figures(rig_data):
    physical, linear = dict(real_rigs.judge_cascaded_tanks(rig_data)).values()
    assert (physical.rmse < 0.18, linear.rmse < 0.75) == (True, True)


@pytest.mark.slow
def test_the_quadruple_tank_covers_its_filled_tank_from_any_start(rig_data):
    """On runs that it has learnt from."""
    plant = load_plant(EXAMPLES / "usp_quadruple_tank.toml")
    for run, filled in (("lqg_step", "h3"), ("hinf_disturbance", "h4")):
        log = read_log(rig_data / f"quadruple_tank/usp_{run}.tdms")
        known, unknown = (
            replay(plant, log, hide=["h3", "h4"], hide_after=seconds).scores[filled]
            for seconds in (1, None)
        )
        assert (known.rmse < 0.7, known.coverage > 0.85, unknown.coverage > 0.85) == (True,) * 3


@pytest.mark.slow
def test_the_first_releases_tank_file_beats_a_roughly_tuned_filter(rig_data):
    plant = load_plant(ROOT / "tests/compatibility/usp_quadruple_tank_format_1.toml")
    for run, filled, baseline in (("lqg_step", "h3", 1.40), ("hinf_disturbance", "h4", 0.17)):
        log = rig_data / f"quadruple_tank/usp_{run}.tdms"
        assert replay(plant, log, hide=["h3", "h4"], hide_after=1).scores[filled].rmse < baseline


def test_a_model_from_one_real_run_follows_another(rig_data):
    scores = [score for label, score in judge_tclab(rig_data) if "identified" in label]
    assert [score.rmse < 0.25 * 6.7 for score in scores] == [True, True]  # T2's own sd is 6.7 K
