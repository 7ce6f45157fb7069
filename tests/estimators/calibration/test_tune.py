import numpy as np
import pytest

from benchmarks import calibration
from softsense import load_plant, replay, simulate, tune
from tests.plants import plant


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "least", "most"),
    [({}, 0.6, 1), (calibration.MATCHED, 0.9, 1.1)],
    ids=["beta steps, and the file can be beaten", "beta drifts, and the file is the best"],
)
def test_tuning_recovers_from_settings_thirty_times_off(scenario, least, most):
    loss = calibration.tuning_loss(scenario, 4)
    assert min(loss.before) > 1.5  # so leaving the settings alone would fail
    assert all(least < ratio < most for ratio in loss.after), loss
    assert loss.sensor_noise == pytest.approx([1] * 8, abs=0.05)


@pytest.mark.parametrize("factor", [30, 1 / 30])
def test_both_noises_of_a_lag_are_found_from_opposite_sides(factor):
    log = simulate(plant(), 3000, 0)
    wrong = {"states.x.noise": 0.1 * factor, "measurements.x.noise": 0.1 / factor}
    tuned = tune(plant(overrides=wrong), log).plant
    assert tuned.states["x"].noise == pytest.approx(0.1, rel=0.1)
    assert tuned.measurements["x"].noise == pytest.approx(0.1, rel=0.1)


def test_a_narrow_start_is_widened_to_the_first_reading():
    log = simulate(plant(overrides={"simulation.initial.x": 5}), 300, 0)
    tuned = tune(plant(overrides={"states.x.sd": 0.2}), log).plant
    first_innovation = log["x"][0] / np.hypot(0.2, 0.1)
    assert tuned.states["x"].sd == pytest.approx(0.2 * first_innovation, abs=0.05)


def test_a_reference_reveals_noise_that_the_other_sensor_cannot_see():
    hidden = {"states.z": {"rate": "-z/5", "initial": 0, "sd": 1}, "measurements.z.noise": 0.8}
    log = simulate(plant(overrides=hidden | {"states.z.noise": 0.5}), 2000, 0)
    tuned = tune(plant(overrides=hidden | {"states.z.noise": 0.01}), log, reference=["z"]).plant
    assert tuned.states["z"].noise == pytest.approx(0.5, rel=0.15)  # the reference's own left out


def test_trust_alone_finds_a_common_factor_and_spikes_do_not_fool_it():
    log = simulate(plant(), 3000, 0)
    log["x"][100::300] += 20
    too_noisy = plant(overrides={"states.x.noise": 1})
    assert tune(too_noisy, log, trust_only=True).plant.estimator.trust == pytest.approx(
        100, rel=0.2
    )
    tuned = tune(too_noisy, log).plant
    assert (tuned.states["x"].noise, tuned.measurements["x"].noise) == pytest.approx(
        (0.1, 0.1), rel=0.12
    )


@pytest.mark.slow
def test_a_reference_makes_the_hidden_band_cover_it_and_a_narrow_start_is_widened():
    sensors = {"measurements.h3": {"noise": 0.01}, "states.h1.sd": 0.02}
    log = simulate(
        load_plant("quadruple_tank", sensors | {"simulation.parameters.g2": 0.57}), 3000, 0
    )
    tanks = load_plant("quadruple_tank", sensors)
    tuned = tune(tanks, log, reference=["h3"])
    before, after = (replay(p, log, hide=["h3"]).scores["h3"] for p in (tanks, tuned.plant))
    assert (before.coverage < 0.5, after.coverage > 0.9, after.band < 3 * after.rmse) == (True,) * 3
    assert tuned.plant.states["h1"].sd > 0.3
