"""A replay's estimates and innovations, drawn by Matplotlib with no display."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimators.arrays import Array
from estimators.calibration.scores import BAND
from softsense.reports.colours import BLUE, INK, ORANGE
from softsense.reports.fonts import NotebookFigure
from softsense.workflows.replay import Replay

_MAX_PANELS, _MAX_INPUTS = 11, 8  # as many as a page, and a legend, can hold
_MAX_POINTS = 6000  # several to a pixel
_IN_HOURS_FROM = 2e4  # seconds


def estimates_figure(run: Replay) -> Figure:
    """What has a reference comes first, then parameters, then what has a sensor."""
    time, time_unit = _time_axis(run)
    equations = run.plant.sensor_equations.values()
    readings = {e.text: run.part("readings")[:, j] for j, e in enumerate(equations)}
    references = {name: (label, values) for label, (name, values) in run.references.items()}

    def rank(name: str) -> tuple[bool, bool, bool]:
        return name not in references, name not in run.plant.parameters, name not in readings

    names = sorted(run.layout.names, key=rank)[:_MAX_PANELS]
    figure, panels = panels_of(len(names) + bool(run.layout.inputs), time_unit)
    for name, axes in zip(names, panels, strict=False):
        if name in readings and np.isfinite(readings[name]).any():
            axes.plot(*thinned(time, readings[name]), ".", color=ORANGE, ms=2.5, label="reading")
        if name in references:
            label, values = references[name]
            sparse = np.isfinite(values).mean() < 0.5
            style = "." if sparse else "-"
            axes.plot(*thinned(time, values), style, color=INK, lw=0.8, label=label)
        draw_estimate(axes, time, run.value(name), run.sd(name))
        unit = run.layout.values[run.layout.names.index(name)].unit
        set_title(axes, f"{name}, {unit}" if unit else name)
        _legend(axes, columns=3)
    if run.layout.inputs:
        inputs = zip(run.layout.inputs[:_MAX_INPUTS], run.part("inputs").T, strict=False)
        for name, values in inputs:
            panels[-1].step(*thinned(time, values), where="post", lw=1, label=name)
        set_title(panels[-1], "inputs")
        _legend(panels[-1], columns=_MAX_INPUTS)
    return figure


def innovations_figure(run: Replay) -> Figure:
    time, time_unit = _time_axis(run)
    names = list(run.innovations)[:_MAX_PANELS]
    figure, panels = panels_of(2 * len(names), "")
    normalised = run.part("innovation") / run.part("innovation_sd")
    for name, left, right in zip(names, panels[::2], panels[1::2], strict=True):
        z = normalised[:, run.layout.sensors.index(name)]
        left.plot(*thinned(time, z), ".", color=ORANGE, ms=2)
        left.axhspan(-BAND, BAND, color=BLUE, alpha=0.12, lw=0)
        set_title(left, f"{name}: reading less prediction, in sd")

        summary = run.innovations[name]
        lags = np.arange(len(summary.autocorrelation)) + 1
        by_chance = BAND / np.sqrt(summary.count)
        right.bar(lags, summary.autocorrelation, color=ORANGE)
        right.axhspan(-by_chance, by_chance, color=BLUE, alpha=0.12, lw=0)
        set_title(right, "its autocorrelation")
    panels[-2].set_xlabel(time_unit)
    panels[-1].set_xlabel("lag, in readings")
    return figure


def draw_estimate(axes: Axes, time: Array, value: Array, sd: Array) -> None:
    axes.plot(*thinned(time, value), color=BLUE, lw=1.3, label="estimate")
    band_time, low = thinned(time, value - BAND * sd)
    _, high = thinned(time, value + BAND * sd)
    if np.isfinite(value).any():  # the first, widest band would flatten all else
        bottom, top = axes.get_ylim()
        axes.set_ylim(min(bottom, np.nanquantile(low, 0.1)), max(top, np.nanquantile(high, 0.9)))
    axes.fill_between(band_time, low, high, color=BLUE, alpha=0.18, lw=0)


def panels_of(count: int, x_label: str) -> tuple[Figure, list[Axes]]:
    down = math.ceil(count / 2)
    figure = NotebookFigure((11, 0.3 + 2.1 * down), layout="constrained")
    panels = [figure.add_subplot(down, min(count, 2), i + 1) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    for axes in panels[-2:]:
        axes.set_xlabel(x_label)
    return figure, panels


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10, parse_math=False)


def _legend(axes: Axes, columns: int) -> None:
    above = (1, 0.97)
    axes.legend(fontsize=7, ncols=columns, frameon=False, loc="lower right", bbox_to_anchor=above)


def _time_axis(run: Replay) -> tuple[Array, str]:
    seconds = run.part("time").ravel() - run.part("time")[0]
    return (seconds / 3600, "hours") if seconds[-1] > _IN_HOURS_FROM else (seconds, "seconds")


def thinned(time: Array, values: Array) -> tuple[Array, Array]:
    """A long series as the least and the greatest of each stretch."""
    if len(time) <= _MAX_POINTS:
        return time, values
    starts = np.linspace(0, len(time), _MAX_POINTS // 2, endpoint=False, dtype=int)
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return time[starts].repeat(2), extremes.ravel()
