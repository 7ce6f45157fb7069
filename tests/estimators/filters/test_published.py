import numpy as np
import pytest

from benchmarks.published import PLANTS
from plant_configs.schema.loader import shipped
from softsense import load_plant, replay, simulate


@pytest.mark.parametrize("figures", PLANTS, ids=lambda figures: figures.__name__)
def test_the_figures_of_the_sources_are_reproduced(figures):
    found = list(figures())
    assert found
    for figure in found:
        np.testing.assert_allclose(
            figure.ours, figure.expected, rtol=0, atol=figure.tolerance, err_msg=figure.what
        )


@pytest.mark.parametrize("name", shipped())
def test_every_shipped_plant_follows_its_simulation(name):
    plant = load_plant(name)
    result = replay(plant, simulate(plant, 600 * plant.period, 0))
    assert result[-1].resets == 0
    assert np.mean([score.coverage for score in result.scores.values()]) > 0.8
    assert result.part("status").max() <= 2
