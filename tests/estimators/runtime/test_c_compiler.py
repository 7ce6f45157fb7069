import numpy as np
import pytest

from softsense import Estimator, LogOptions, compiled, load_plant, simulate
from softsense.workflows.experiments import bind

TROUBLE = [
    {"at": 100, "fault": "spike", "on": "h1", "size": 9},
    {"at": 200, "set": {"h2": 20}},
    {"at": 300, "set": {"v1": 0}},
    {"at": 500, "set": {"v2": 0}},
]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return lambda: {path: path.stat().st_mtime_ns for path in tmp_path.glob("softsense/*.so")}


def both(plant):
    samples = bind(plant, simulate(plant, 700 * plant.period, 0), (), LogOptions()).samples
    samples = np.delete(samples, slice(50, 70), axis=0)
    return [e.run(e.initial_state(), samples)[1] for e in (Estimator(plant), compiled(plant))]


@pytest.mark.needs("cc")
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        pytest.param("quadruple_tank", {"simulation.events": TROUBLE}, marks=pytest.mark.slow),
        ("cstr", {"estimator.kind": "ukf"}),
        pytest.param("tubular_reactor", {}, marks=pytest.mark.slow),
    ],
)
def test_machine_code_gives_the_interpreters_results_and_is_kept(cache, name, settings):
    np.testing.assert_allclose(*both(plant := load_plant(name, settings)), rtol=1e-9, atol=1e-9)
    assert (built := cache())
    compiled(plant)
    assert cache() == built


@pytest.mark.parametrize("compiler", ["none", "false"])
def test_without_a_working_compiler_all_is_the_same(cache, monkeypatch, compiler):
    monkeypatch.setenv("SOFTSENSE_CC", compiler)
    np.testing.assert_allclose(*both(load_plant("heater_mixer")), rtol=1e-9, atol=1e-9)
    assert not cache()


@pytest.mark.needs("cc")
def test_a_cache_that_others_can_write_is_not_used(cache, tmp_path):
    (tmp_path / "softsense").mkdir()
    (tmp_path / "softsense").chmod(0o777)
    compiled(load_plant("heater_mixer"))
    assert not cache()
