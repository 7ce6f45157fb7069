"""The `[estimator]` and `[covariance]` tables."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from plant_configs.schema.errors import KeyProblem, quoted
from plant_configs.schema.value_types import Number, OrFalse, Positive, Table

_ROUND_OFF = 1e-9  # allowed in a correlation matrix, which a file gives to finitely many digits


def _pole(value: object) -> str:
    """Kept as text, as TOML has no complex numbers."""
    try:
        pole = complex(str(value).replace(" ", "").replace("i", "j"))
    except ValueError:
        pole = complex("nan")
    if not abs(pole) < 1e100:
        raise ValueError(f'expected a number or text such as "-2+2j", found {quoted(value)}')
    return str(pole)


def _in_pairs(poles: list[str]) -> list[str]:
    numbers = list(map(complex, poles))
    for pole in numbers:
        if numbers.count(pole) != numbers.count(pole.conjugate()):
            raise ValueError(f"{pole} needs its conjugate too")
    return poles


Poles = Annotated[
    list[Annotated[str, BeforeValidator(_pole)]],
    BeforeValidator(lambda given: given if isinstance(given, list) else [given]),
    AfterValidator(_in_pairs),
]


class EstimatorSettings(Table):
    """A key that a kind has no use for is ignored, so that one line changes the kind."""

    kind: str = "ekf"
    """One of estimators/filters/kinds.py, which checks it."""
    gate: OrFalse[Positive] = 5.0
    trust: Annotated[float, Field(ge=1e-30, le=1e30)] = 1.0
    tolerance: Annotated[float, Field(ge=1, le=1e4)] = 1.0
    parameter_noise: bool = False
    linear: bool = False
    operating_point: dict[str, Number] = {}
    stationary: bool = False
    form: Literal["current", "predictor"] = "current"
    poles: Poles = []
    continuous_poles: Poles = []
    horizon: Annotated[int, Field(ge=1, le=200)] = 10
    iterations: Annotated[int, Field(ge=1, le=1000)] = 20

    @property
    def linearises(self) -> bool:
        return self.linear or self.kind in ("kf", "luenberger")

    @property
    def fixes_gain(self) -> bool:
        return self.kind == "luenberger" or (self.stationary and self.kind in ("kf", "ekf"))

    @model_validator(mode="after")
    def _poles_are_stable(self) -> Self:
        if self.poles and self.continuous_poles:
            raise KeyProblem("poles", "give either poles or continuous_poles")
        if self.kind == "luenberger" and not (self.poles or self.continuous_poles):
            raise KeyProblem("poles", "an observer needs poles or continuous_poles; 0 is dead-beat")
        if any(abs(complex(pole)) >= 1 for pole in self.poles):
            raise KeyProblem("poles", "must lie inside the unit circle; or use continuous_poles")
        if any(complex(pole).real >= 0 for pole in self.continuous_poles):
            raise KeyProblem("continuous_poles", "must have negative real parts")
        return self


class Covariance(Table):
    names: Annotated[list[str], Field(min_length=1, max_length=200)]
    matrix: list[list[Number]]

    @property
    def sd(self) -> dict[str, float]:
        return {name: self.matrix[i][i] ** 0.5 for i, name in enumerate(self.names)}

    @property
    def correlation(self) -> list[list[float]]:
        sd = [value or 1.0 for value in self.sd.values()]
        return [
            [1.0 if i == j else entry / sd[i] / sd[j] for j, entry in enumerate(row)]
            for i, row in enumerate(self.matrix)
        ]

    @model_validator(mode="after")
    def _is_a_covariance(self) -> Self:
        import numpy as np  # most plant files need none

        n = len(self.names)
        if len(set(self.names)) < n:
            raise KeyProblem("names", "holds a name twice")
        if [len(row) for row in self.matrix] != [n] * n:
            raise KeyProblem("matrix", f"expected {n} rows of {n} numbers, one for each name")
        if np.diag(self.matrix).min() < 0:
            raise KeyProblem("matrix", "has a negative variance on its diagonal")
        correlation = np.array(self.correlation)
        if not np.allclose(correlation, correlation.T, rtol=0, atol=_ROUND_OFF):
            raise KeyProblem("matrix", "is not symmetric")
        if np.linalg.eigvalsh(correlation)[0] < -_ROUND_OFF:
            raise KeyProblem("matrix", "is not positive semidefinite; give it with more digits")
        return self


class Covariances(Table):
    parameters: Covariance | None = None
    process: Covariance | None = None
    measurements: Covariance | None = None
