import numpy as np
import pytest

from estimators.comparison import RunScore, perturbed, score_run, standing
from estimators.runtime.tables import EstimateTable
from softsense import replay, simulate
from tests.plants import plant


def drawn(rig, temperatures=()):
    plants = (perturbed(rig, 0.1, temperatures, seed) for seed in range(200))
    return [each.simulation.parameters for each in plants]


def test_parameters_with_no_sd_get_the_relative_error_but_temperatures_none():
    draws = drawn(plant(), temperatures=["gain"])
    assert all(list(draw) == ["tau"] for draw in draws)
    tau = [draw["tau"] for draw in draws]
    assert (np.mean(tau), np.std(tau)) == pytest.approx((10, 1), abs=0.2)


def test_parameters_with_an_sd_are_drawn_by_it_alone():
    draws = drawn(plant(overrides={"parameters.tau": {"value": 10, "sd": 0.3}}))
    assert all(list(draw) == ["tau"] for draw in draws)
    assert np.std([draw["tau"] for draw in draws]) == pytest.approx(0.3, rel=0.15)


@pytest.mark.parametrize(("final_error", "converged"), [(2.9, True), (3.1, False)])
def test_a_run_is_scored_without_its_start_and_converges_by_its_end(final_error, converged):
    run = replay(plant(), simulate(plant(), 99, 0))
    in_sd = np.repeat([100, 1, final_error], [10, 79, 11])
    error = in_sd * run.sd("x")
    found = score_run(EstimateTable(run.layout, run.rows), {"x": run.value("x") + error}, 1.0)
    assert found.mean_square_error["x"] == pytest.approx(np.mean(error[10:] ** 2))
    assert (found.coverage, found.converged) == (79 / 90, converged)


def test_runs_are_pooled_by_their_mean_squares():
    runs = [RunScore({"x": 1}, 1.0, True, 1e-5), RunScore({"x": 49}, 0.5, False, 1e-5)]
    pooled = standing("nominal", "ekf", runs)
    assert (pooled.rmse, pooled.coverage, pooled.converged) == ({"x": 5}, 0.75, 1)
