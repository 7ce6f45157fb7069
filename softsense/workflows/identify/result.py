"""An identified model, and how it did on data that it had not seen."""

from dataclasses import dataclass, field, replace

import numpy as np

from estimators.arrays import Array
from plant_configs.schema.tables import Plant
from softsense.workflows.identify.job import Job
from softsense.workflows.replay import Replay, replay


@dataclass(frozen=True)
class Validation:
    """Fit is 100 (1 - RMSE / sd), in per cent. A static model has no one-step figures."""

    rmse: float
    fit: float
    one_step_rmse: float | None = None
    one_step_fit: float | None = None
    white: bool | None = None


@dataclass(frozen=True)
class Identification:
    plant: Plant = field(repr=False)
    """Fitted to the whole log, once the same recipe has been judged on the held-out end."""
    method: str
    order: int
    inputs: list[str]
    outputs: list[str]
    poles: list[tuple[float, float]]
    """Real and imaginary part, per period."""
    gain: Array
    """Outputs by inputs; for a network, at the mean of the log."""
    singular_values: list[float]
    polynomials: list[dict[str, list[float]]]
    validation: dict[str, Validation]
    verdict: list[str]
    notes: list[str]
    trial: tuple[Plant, dict[str, Array]] = field(repr=False)
    """The model that did not see the held-out end, and the data."""

    def runs(self) -> list[Replay]:
        """That model over the log: with its outputs hidden, and then reading them."""
        plant, columns = self.trial
        ways: dict[str, list[str]] = {"free run": self.outputs} | (
            {"one step ahead": []} if plant.discrete else {}
        )
        runs = {label: replay(plant, columns, hide=hide) for label, hide in ways.items()}
        return [replace(run, source=f"The whole log, {label}") for label, run in runs.items()]


def accuracy(predicted: Array, actual: Array) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        rmse = np.sqrt(np.mean((predicted - actual) ** 2))
        return float(rmse), float(100 * (1 - rmse / actual.std()))


def judgement(job: Job, validation: dict[str, Validation]) -> list[str]:
    where = f"On the held-out last {job.holdout:.0%}" if job.holdout else "With nothing held out"
    lines = []
    for name, found in validation.items():
        grade = "well" if found.fit > 75 else "roughly" if found.fit > 40 else "poorly"
        lines.append(f"{where}, the inputs alone give {name} {grade}: RMSE {found.rmse:.3g}.")
        if found.white is False:
            lines.append(
                "Its one-step errors are correlated: the order is too low, or the rig nonlinear."
            )
    return lines
