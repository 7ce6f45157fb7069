import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks import published
from plant_configs.schema.loader import shipped
from softsense import load_plant, replay, simulate
from tests.processes import ROOT

MANY_RUNS = (
    published.heater_mixer,
    published.batch_reactor,
    published.cstr,
    published.tubular_reactor,
)


def documented(plant):
    """The manual's column "Ours", by figure."""
    page = (ROOT / "docs/reference-plants.md").read_text("utf-8")
    rows = re.findall(rf"(?m)^\| {plant} \| (.*?) \| (.*?) \|", page)
    return {what: list(map(float, re.split("[,;]", ours))) for what, ours in rows}


@pytest.mark.parametrize(
    "figures",
    [
        pytest.param(each, id=each.__name__, marks=[pytest.mark.slow] if each in MANY_RUNS else [])
        for each in published.PLANTS
    ],
)
def test_the_figures_of_the_sources_are_reproduced_as_the_manual_says(figures):
    found, manual = list(figures()), documented(figures.__name__)
    assert found
    assert [figure for figure in found if not figure.agrees] == []
    assert [figure.what for figure in found] == list(manual)
    for figure in found:
        assert np.ravel(figure.ours) == pytest.approx(manual[figure.what], rel=0.01, abs=1e-6)


def test_an_error_that_comes_back_or_never_goes_has_not_settled():
    times = np.arange(4.0)
    assert published.settling_time(times, np.array([False, True, False, True])) == 3
    assert published.settling_time(times, np.array([False, True, True, False])) == np.inf
    assert published.first_time(times, times < 0) == np.inf


def textbook_batch_ekf(pressures):
    """The source's filter from its poor prior, with the variational equation solved by SciPy."""
    stoichiometry = np.array([[-1, 0], [1, -2], [1, 1]])

    def rates(_, state_and_transition):
        (A, B, C), Phi = state_and_transition[:3], state_and_transition[3:].reshape(3, 3)
        reactions = [0.5 * A - 0.05 * B * C, 0.2 * B**2 - 0.01 * C]
        slopes = [[0.5, -0.05 * C, -0.05 * B], [0, 0.4 * B, -0.01]]
        return np.append(stoichiometry @ reactions, stoichiometry @ slopes @ Phi)

    x, P, H = np.array([0, 0, 4.0]), 0.5**2 * np.eye(3), np.full(3, 32.84)
    estimates = [x]
    for y in pressures[1:]:
        end = solve_ivp(rates, (0, 0.25), np.append(x, np.eye(3)), rtol=1e-9, atol=1e-11).y[:, -1]
        x, Phi = end[:3], end[3:].reshape(3, 3)
        P = Phi @ P @ Phi.T + 1e-6 * np.eye(3)
        K = P @ H / (H @ P @ H + 0.25**2)
        x, P = x + K * (y - H @ x), P - np.outer(K, H @ P)
        estimates.append(x)
    return np.array(estimates)


def test_the_unbounded_batch_reactor_goes_astray_just_as_a_textbook_ekf_does():
    logs = published.batch_logs(4)
    errors = published.batch_errors(published.UNBOUNDED, logs)
    for log, ours in zip(logs, errors, strict=True):
        truth = np.column_stack([log[f"{name}_true"] for name in "ABC"])
        np.testing.assert_allclose(ours, textbook_batch_ekf(log["y"]) - truth, atol=1e-3)
    assert abs(errors[:, -1]).max() > 0.1


@pytest.mark.parametrize("name", shipped())
@pytest.mark.slow
def test_every_shipped_plant_follows_its_simulation(name):
    plant = load_plant(name)
    result = replay(plant, simulate(plant, 600 * plant.period, 0))
    assert result[-1].resets == 0
    assert np.mean([score.coverage for score in result.scores.values()]) > 0.8
    assert min(score.band / score.rmse for score in result.scores.values()) < 2.2  # 1.96 if right
    assert result.part("status").max() <= 2
