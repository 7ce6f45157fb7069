"""How an identified model does on data that it has not seen."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array

# Fits in per cent. They leave 6 % and 36 % of the output's variance unexplained.
_GOOD_FIT, _ROUGH_FIT = 75, 40


@dataclass(frozen=True)
class Validation:
    """Fit is 100 (1 - RMSE / sd), in per cent. A static model has no one-step figures."""

    rmse: float
    fit: float
    one_step_rmse: float | None = None
    one_step_fit: float | None = None
    white: bool | None = None


def rmse_and_fit(predicted: Array, actual: Array) -> tuple[float, float]:
    with np.errstate(all="ignore"):  # an unstable model's free run overflows
        rmse = np.sqrt(np.mean((predicted - actual) ** 2))
        return float(rmse), float(100 * (1 - rmse / actual.std()))


def validation_verdict(validation: dict[str, Validation], holdout: float) -> list[str]:
    where = f"On the held-out last {holdout:.0%}" if holdout else "With nothing held out"
    lines = []
    for name, found in validation.items():
        grade = _grade(found.fit)
        lines.append(f"{where}, the inputs alone give {name} {grade}: RMSE {found.rmse:.3g}.")
        if found.white is False:
            lines.append(
                "Its one-step errors are correlated: the order is too low, or the rig nonlinear."
            )
    return lines


def _grade(fit: float) -> str:
    if fit > _GOOD_FIT:
        return "well"
    return "roughly" if fit > _ROUGH_FIT else "poorly"
