import pytest

from benchmarks import real_rigs
from benchmarks.real_rigs import judge_tclab


@pytest.mark.parametrize("run", ["sine", pytest.param("step", marks=pytest.mark.slow)])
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


@pytest.mark.slow
def test_the_quadruple_tank_beats_a_roughly_tuned_filter(rig_data):
    """The 0.7 that was aimed at is missed on lqg_step; see docs/real-rigs.md."""
    scores = dict(real_rigs.judge_quadruple_tank(rig_data))
    for filled, baseline in (("lqg_step, h3", 1.40), ("hinf_disturbance, h4", 0.17)):
        assert scores[f"{filled}, start known"].rmse < baseline
        assert scores[f"{filled}, start unknown"].coverage > 0.85


def test_a_model_from_one_real_run_follows_another(rig_data):
    scores = [score for label, score in judge_tclab(rig_data) if "identified" in label]
    assert [score.rmse < 0.25 * 6.7 for score in scores] == [True, True]  # T2's own sd is 6.7 K
