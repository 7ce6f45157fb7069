"""A left-out run: the reference with the band, before and after calibration."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from softsense.reports.colours import INK
from softsense.reports.replay_plots import draw_estimate, panels_of, set_title, thinned
from softsense.workflows.calibrate import LeftOut


def left_out_figure(of_run: Sequence[LeftOut]) -> Figure:
    """A row for each reference."""
    figure, panels = panels_of(2 * len(of_run), "seconds")
    for k, each in enumerate(of_run):
        sides = (("before", "after"), (each.before, each.after), each.traces, panels[2 * k :])
        for when, score, trace, axes in zip(*sides, strict=False):
            time = trace.time - trace.time[0]
            axes.plot(*thinned(time, trace.reference), ".", color=INK, ms=1.2)
            draw_estimate(axes, time, trace.value, trace.sd)
            figures = f"RMSE {score.rmse:.3g}, covers {score.coverage:.0%}"
            set_title(axes, f"{each.name}, {when}: {figures}, score {score.interval_score:.3g}")
    return figure
