"""What a calibration has shown, and what it has not, in plain words."""

from collections.abc import Sequence

from estimators.calibration.scores import Score
from plant_configs.schema.tables import Plant
from plant_configs.schema.validation import LEAST_COVERAGE

_WORSE = 1.05  # times the figure before; less is within chance
_FEW_RUNS = 5


def calibration_verdict(
    plant: Plant,
    references: Sequence[str],
    before: dict[str, Score],
    after: dict[str, Score],
    changed: bool,
    runs: int,
) -> list[str]:
    lines = [] if changed else ["No refinement scored better, so the filter is as it was given."]
    for name, now in after.items():
        was, called = before[name], name if references else f"the forecast of {name}"
        narrow = ": it is too narrow" if now.coverage < LEAST_COVERAGE else ""
        lines.append(
            f"Left out, {called} has an RMSE of {now.rmse:.3g}, and its 95 % band of "
            f"+/-{now.band:.3g} covers {now.coverage:.0%}{narrow}."
        )
        for figure, label in (("rmse", "RMSE"), ("interval_score", "interval score")):
            if getattr(now, figure) > _WORSE * getattr(was, figure):
                lines.append(f"Its {label} is WORSE than the {getattr(was, figure):.3g} before.")
    if not references:
        lines.append(
            "There was no reference, so no hidden estimate could be checked, and every band rests "
            "on the model alone. The noise of what no sensor reads was left as it was."
        )
    elif unchecked := [name for name in plant.written.published if _rests_on_model(plant, name)]:
        lines.append(f"Not checked, for want of a reference: {', '.join(unchecked)}.")
    if runs == 1:
        lines.append("One run cannot show how the rig differs from day to day; log some more.")
    elif runs < _FEW_RUNS:
        lines.append(f"Figures from only {runs} runs are rough.")
    return lines


def _rests_on_model(plant: Plant, name: str) -> bool:
    return name in plant.published and plant.bands[name].status == "model"
