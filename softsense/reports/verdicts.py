"""What a replay's figures mean, in plain words."""

from softsense.workflows.replay import Replay


def verdict(run: Replay) -> list[str]:
    lines = []
    for name, found in run.innovations.items():
        faults = []
        if found.size > 1.3:
            faults.append(
                f"{found.size:.1f} times as large as expected, so the bands are too narrow"
            )
        elif found.size < 0.7:
            faults.append(
                f"only {found.size:.2g} of the expected size, so the bands may be too wide"
            )
        if not found.white:
            faults.append("correlated in time, so the model or its noise misses something")
        if abs(found.mean) > 0.3:
            faults.append(
                f"{found.mean:+.1f} sd off centre, as from a wrong parameter or an offset"
            )
        sound = "white and of the expected size: the filter is consistent"
        lines.append(f"The innovations of {name} are {'; and '.join(faults) or sound}.")
    for name, score in run.scores.items():
        honest = "honest" if score.band < 4 * score.rmse else "wider than it needs to be"
        lines.append(
            f"Against {name} the RMSE is {score.rmse:.3g}. The 95 % band covers "
            f"{score.coverage:.0%}, and is {'too narrow' if score.coverage < 0.85 else honest}."
        )
    if resets := run[-1].resets:
        lines.append(f"The filter broke down and started again {resets} times.")
    return lines
