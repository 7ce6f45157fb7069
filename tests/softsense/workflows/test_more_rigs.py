"""The rigs that need tables, dead time, friction or angles, on data that their fits left out."""

import pytest

from benchmarks import more_rigs
from benchmarks.more_rigs import EXAMPLES, GUESSES, air_heater_log, part
from softsense import fit, load_plant


@pytest.mark.parametrize("rig", more_rigs.RIGS)
def test_the_example_loads(rig):
    assert load_plant(EXAMPLES / f"{rig}.toml").name == rig


@pytest.mark.slow
def test_the_cells_charge_is_found_on_a_cycle_that_was_left_out(rig_data):
    *scores, by_voltage_alone = dict(more_rigs.cell_left_out(rig_data, "cycle_1")).values()
    for score in scores:
        assert score.rmse < min(0.013, by_voltage_alone)
        assert (score.band < 0.035, score.coverage > 0.85) == (True, True)


@pytest.mark.slow
def test_the_cells_example_follows_the_hardest_cycle_that_it_was_made_from(rig_data):
    log, truth = more_rigs.cell_log(rig_data, "us06")
    score = more_rigs.scored(load_plant(EXAMPLES / "panasonic_cell.toml"), log, "soc", truth)
    assert (score.rmse < 0.013, score.band < 0.035, score.coverage > 0.85) == (True, True, True)


@pytest.mark.slow
def test_the_air_heater_runs_free_and_needs_its_dead_time(rig_data):
    scores = dict(more_rigs.judge_air_heater(rig_data))
    assert scores["free run"].rmse < 0.125
    assert scores["without the wall"].rmse < scores["without the wall or a dead time"].rmse


@pytest.mark.slow
def test_the_air_heaters_dead_time_gets_an_interval_that_both_halves_of_the_log_support(rig_data):
    """The model is a plain lag, so its errors are slow and large."""
    lag = load_plant(GUESSES / "air_heater.toml", {"parameters.to_wall": 0})
    log = air_heater_log(rig_data)
    middle = len(log["time"]) // 2
    whole, first, second = (
        fit(lag, part(log, rows), ["gain", "tau", "td", "room"]).parameters["td"]
        for rows in (slice(None), slice(middle), slice(middle, None))
    )
    assert (first.value, second.value) == pytest.approx((2.52, 2.65), abs=0.05)
    assert 1.5 < whole.low < first.value < second.value < whole.high < 3.5
    assert first.low >= 0


@pytest.mark.slow
def test_the_axis_gets_the_benchmarks_parameters(rig_data):
    fitted = more_rigs.make_emps(rig_data).parameters
    values = {name: fitted[name].value for name in more_rigs.EMPS_PUBLISHED}
    assert values == pytest.approx(more_rigs.EMPS_PUBLISHED, rel=0.01)


@pytest.mark.slow
def test_the_pendulum_loses_nothing_by_wrapping(rig_data):
    figures = dict(more_rigs.judge_dfki_pendulum(rig_data))
    wrapped, unwrapped = (figures[f"velocity, {how}"].rmse for how in ("wrapped", "unwrapped"))
    assert wrapped == pytest.approx(unwrapped, rel=0.01)
    assert wrapped < figures["velocity by differencing"]


@pytest.mark.slow
@pytest.mark.parametrize("unit", more_rigs.REFINERY)
def test_the_default_of_identify_is_no_worse_than_a_plain_ridge(rig_data, unit):
    log, inputs, outputs = more_rigs.refinery_log(rig_data, unit)
    plant = more_rigs.identified(rig_data, unit)
    for name in outputs:
        score = more_rigs.scored(plant, log, name, log[name], more_rigs.split(log), hide=outputs)
        assert score.rmse < more_rigs.plain_ridge(log, inputs, name)


@pytest.mark.slow
def test_the_late_analyser_corrects_the_debutanizer(rig_data):
    score = dict(more_rigs.judge_debutanizer(rig_data))["butane, with the late analyser"]
    assert (score.rmse < 0.043, score.coverage > 0.85) == (True, True)
