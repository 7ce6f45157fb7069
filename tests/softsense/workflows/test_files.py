import pytest

from plant_configs.schema.loader import read_plant_text, shipped
from softsense import fit, load_plant, save_plant, simulate


@pytest.mark.parametrize("name", shipped())
def test_a_plant_is_saved_unchanged_or_from_nothing(tmp_path, name):
    save_plant(load_plant(name), tmp_path / "same.toml", like=name)
    assert (tmp_path / "same.toml").read_text() == read_plant_text(name)
    save_plant(load_plant(name), tmp_path / "fresh.toml")
    assert (
        load_plant(tmp_path / "fresh.toml").written.model_dump()
        == load_plant(name).written.model_dump()
    )


def test_a_fitted_plant_is_saved_with_its_comments_and_covariance(tmp_path):
    tclab = load_plant("tclab")
    found = fit(tclab, simulate(tclab, 300, 1), ["p1", "ua"], starts=1)
    save_plant(found.plant, tmp_path / "rig.toml", like="tclab")
    text, saved = (tmp_path / "rig.toml").read_text(), load_plant(tmp_path / "rig.toml")
    assert all(line in text for line in read_plant_text("tclab").splitlines() if "#" in line)
    assert saved.parameters["ua"].value == pytest.approx(found.parameters["ua"].value)
    assert saved.covariance.parameters.matrix[1][1] == pytest.approx(found.parameters["ua"].sd ** 2)
