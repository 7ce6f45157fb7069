import pytest

from tests.plants import LAG, plant

TWO_SENSORS = LAG + 'y = { equals = "x^2", noise = 1 }\n'


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("(gain*u - x) / tau", " ((gain * u)-x)/tau"),
        ("x^2", "x ** 2.0"),
        ("x = { noise", 'x = { equals = "x", manual = false, noise'),
        ("tau = 10.0\ngain = 1.0", "gain = { value = 1 }\ntau = 1e1"),
    ],
)
def test_the_fingerprint_ignores_spelling(old, new):
    assert old in TWO_SENSORS
    assert plant(TWO_SENSORS.replace(old, new)).fingerprint() == plant(TWO_SENSORS).fingerprint()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("(gain*u - x) / tau", "gain*u - x / tau"),
        ("x^2", "x^2.0000001"),
        ("period = 1.0", 'period = 1.0\nprocess_noise = "discrete"'),
        ("period = 1.0", "period = 1.0\nestimator.gate = false"),
    ],
)
def test_the_fingerprint_follows_meaning(old, new):
    assert plant(TWO_SENSORS.replace(old, new)).fingerprint() != plant(TWO_SENSORS).fingerprint()


def test_the_order_of_the_sensors_counts_as_a_saved_state_depends_on_it():
    sensors = [("x", {"noise": 1}), ("y", {"equals": "x", "noise": 1})]
    first, second = (plant(overrides={"measurements": dict(s)}) for s in (sensors, sensors[::-1]))
    assert first.fingerprint() != second.fingerprint()


def test_a_parameter_may_have_the_name_of_a_key_that_is_ignored():
    first, second = (plant(overrides={"parameters.unit.value": value}) for value in (1, 2))
    assert first.fingerprint() != second.fingerprint()
