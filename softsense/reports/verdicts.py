"""What a replay's figures mean, in plain words."""

from estimators.calibration.scores import Innovations, Score
from plant_configs.schema.validation import LEAST_COVERAGE
from softsense.workflows.replay import Replay

_TOLERATED = 0.3  # sd, in the innovations' mean or size: three standard errors of 100 readings
_WIDEST_BAND = 4  # times the RMSE; a right band is twice


def verdict(run: Replay) -> list[str]:
    lines = [
        f"The innovations of {name} are {_consistency(found)}."
        for name, found in run.innovations.items()
    ]
    for name, score in run.scores.items():
        lines.append(
            f"Against {name} the RMSE is {score.rmse:.3g}. The 95 % band covers "
            f"{score.coverage:.0%} of this run{_width(score)}."
        )
    if resets := run[-1].resets:
        lines.append(f"The filter broke down and started again {resets} times.")
    return lines


def _consistency(found: Innovations) -> str:
    faults = []
    if found.size > 1 + _TOLERATED:
        faults.append(f"{found.size:.1f} times as large as expected, so the bands are too narrow")
    elif found.size < 1 - _TOLERATED:
        faults.append(f"only {found.size:.2g} of the expected size, so the bands may be too wide")
    if not found.white:
        faults.append("correlated in time, so the model or its noise misses something")
    if abs(found.mean) > _TOLERATED:
        faults.append(f"{found.mean:+.1f} sd off centre, as from a wrong parameter or an offset")
    return "; and ".join(faults) or "white and of the expected size: the filter is consistent"


def _width(score: Score) -> str:
    """One run can show that a band is wrong, but not that it will hold on another."""
    if score.coverage < LEAST_COVERAGE:
        return ", and is too narrow"
    return "" if score.band < _WIDEST_BAND * score.rmse else ", and is wider than it needs to be"
