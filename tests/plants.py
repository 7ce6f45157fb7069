"""Small plants for tests."""

import tomllib

from plant_configs.loader import build_plant

LAG = """
format = 1
name = "lag"
period = 1.0
[parameters]
tau = 10.0
gain = 1.0
[inputs]
u = { nominal = 0, min = -100, max = 100 }
[states.x]
rate = "(gain*u - x) / tau"
initial = 0
sd = 1
noise = 0.1
[measurements]
x = { noise = 0.1 }
"""


def plant(text=LAG, overrides=()):
    return build_plant(tomllib.loads(text), "test.toml", overrides)
