"""A result in one line, for its `repr`."""

from collections.abc import Iterable
from pathlib import Path

from softsense.reports.terminal import printable
from softsense.workflows.calibrate import Calibration
from softsense.workflows.compare import Comparison
from softsense.workflows.fit import Fit
from softsense.workflows.identify import Identification
from softsense.workflows.replay import Replay
from softsense.workflows.tune import Tuning

_MOST_LISTED = 4


def one_line(result: object) -> str:
    match result:
        case Replay():
            subject = f"{result.plant.name} on {printable(Path(result.source).name)}"
            scores = [f"RMSE {score.rmse:.3g} on {name}" for name, score in result.scores.items()]
            figures = [f"{len(result)} rows", *scores]
        case Calibration():
            subject = f"{result.plant.name}, on what was left out"
            figures = [
                f"{name} RMSE {now.rmse:.3g} with {now.coverage:.0%} in the band"
                for name, now in result.after.items()
            ]
        case Fit():
            subject = result.plant.name
            figures = [
                f"{name} = {each.value:.4g}" + ("" if each.determined else " (undetermined)")
                for name, each in result.parameters.items()
            ]
        case Tuning():
            subject = result.plant.name
            figures = [f"{key} = {each.after:.3g}" for key, each in result.settings.items()]
        case Identification():
            subject = f"{_listed(result.outputs)} by {result.method}"
            figures = [f"held-out RMSE {v.rmse:.3g} on {n}" for n, v in result.validation.items()]
        case Comparison():
            subject = _listed(dict.fromkeys(row.kind for row in result.rows))
            figures = [f"{result.runs} runs"]
        case _:
            raise TypeError(f"{type(result).__name__} is no result")
    return f"{type(result).__name__} of {subject}: {_listed(figures)}".removesuffix(": ")


def _listed(phrases: Iterable[str]) -> str:
    every = list(phrases)
    more = f" and {len(every) - _MOST_LISTED} more" if len(every) > _MOST_LISTED else ""
    return ", ".join(every[:_MOST_LISTED]) + more
