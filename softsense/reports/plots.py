"""Figures, drawn by Matplotlib with no display."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimators.arrays import Array
from estimators.calibration.scores import BAND
from plant_configs.schema.errors import InputError
from softsense.workflows.files import StrPath

if TYPE_CHECKING:
    from softsense.workflows.compare import Comparison
    from softsense.workflows.replay import Replay

BLUE, ORANGE, INK = "#2563c9", "#d9730d", "#1b2230"
_PANELS, _POINTS = 11, 6000


def plot_comparison(result: "Comparison", path: StrPath) -> None:
    names = list(result.rows[0].rmse)
    names = names[:: -(-len(names) // 6)]
    measures = {f"RMSE of {name}": [row.rmse[name] for row in result.rows] for name in names}
    measures["Truth in the 95 % band, %"] = [100 * row.coverage for row in result.rows]
    measures[f"Converged, of {result.runs}"] = [row.converged for row in result.rows]
    measures["Microseconds per step"] = [1e6 * row.step_seconds for row in result.rows]
    kinds, cases = (
        list(dict.fromkeys(getattr(r, key) for r in result.rows)) for key in ("kind", "case")
    )
    down = -(-len(measures) // 3)
    figure = Figure((11, down * (0.9 + 0.33 * len(kinds))), layout="constrained")
    for index, (title, values) in enumerate(measures.items(), 1):
        axes = figure.add_subplot(down, 3, index)
        places = np.arange(len(kinds))
        for case, bars, colour, shift in zip(
            cases, np.reshape(values, (2, -1)), (BLUE, ORANGE), (-0.2, 0.2), strict=True
        ):
            drawn = axes.barh(places + shift, bars, 0.38, color=colour, label=case)
            axes.bar_label(
                drawn, fmt=lambda v: f"{v:.{4 if v > 999 else 3}g}", padding=2, fontsize=7
            )
        axes.set(title=title, yticks=places, yticklabels=kinds, xticks=[], xmargin=0.15)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def estimates_figure(run: "Replay") -> Figure:
    """What has a reference comes first, then parameters, then what has a sensor."""
    plant, layout = run.plant, run.layout
    time, label = _time_axis(run)
    read = {e.text: j for j, e in enumerate(plant.sensor_equations.values())}
    tested = {name: (key, values) for key, (name, values) in run.references.items()}
    names = sorted(
        layout.names, key=lambda n: (n not in tested, n not in plant.parameters, n not in read)
    )
    names = names[:_PANELS]
    figure, panels = _panels(len(names) + bool(layout.inputs), label)
    for name, axes in zip(names, panels, strict=False):
        value, band = run.value(name), BAND * run.sd(name)
        at, low, high = (
            _thinned(time, value - band)[0],
            *(_thinned(time, value + s * band)[1] for s in (-1, 1)),
        )
        if name in read and np.isfinite(readings := run.part("readings")[:, read[name]]).any():
            axes.plot(*_thinned(time, readings), ".", color=ORANGE, ms=2.5, label="reading")
        if name in tested:
            sparse = np.isfinite(tested[name][1]).mean() < 0.5
            style = "." if sparse else "-"
            axes.plot(
                *_thinned(time, tested[name][1]), style, color=INK, lw=0.8, label=tested[name][0]
            )
        axes.plot(*_thinned(time, value), color=BLUE, lw=1.3, label="estimate")
        if np.isfinite(value).any():  # the first, widest band would flatten all else
            bottom, top = axes.get_ylim()
            axes.set_ylim(
                min(bottom, np.nanquantile(low, 0.1)), max(top, np.nanquantile(high, 0.9))
            )
        axes.fill_between(at, low, high, color=BLUE, alpha=0.18, lw=0)
        unit = layout.values[layout.names.index(name)].unit
        axes.set_title(
            f"{name}, {unit}" if unit else name, loc="left", fontsize=10, parse_math=False
        )
        axes.legend(fontsize=7, ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.97))
    if layout.inputs:
        for name, values in zip(layout.inputs[:8], run.part("inputs").T, strict=False):
            panels[-1].step(*_thinned(time, values), where="post", lw=1, label=name)
        panels[-1].set_title("inputs", loc="left", fontsize=10)
        panels[-1].legend(
            fontsize=7, ncols=8, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.97)
        )
    return figure


def innovations_figure(run: "Replay") -> Figure:
    time, label = _time_axis(run)
    found = dict(list(run.innovations.items())[:_PANELS])
    figure, panels = _panels(2 * len(found), "")
    z = dict(
        zip(run.layout.sensors, (run.part("innovation") / run.part("innovation_sd")).T, strict=True)
    )
    for (name, summary), series, lags in zip(found.items(), panels[::2], panels[1::2], strict=True):
        series.plot(*_thinned(time, z[name]), ".", color=ORANGE, ms=2)
        series.axhspan(-BAND, BAND, color=BLUE, alpha=0.12, lw=0)
        series.set_title(f"{name}: reading less prediction, in sd", loc="left", fontsize=10)
        lags.bar(np.arange(len(summary.autocorrelation)) + 1, summary.autocorrelation, color=ORANGE)
        lags.axhspan(
            *BAND / np.sqrt(summary.count) * np.array([-1, 1]), color=BLUE, alpha=0.12, lw=0
        )
        lags.set_title("its autocorrelation", loc="left", fontsize=10)
    panels[-2].set_xlabel(label)
    panels[-1].set_xlabel("lag, in readings")
    return figure


def _panels(count: int, label: str) -> tuple[Figure, list[Axes]]:
    down = -(-count // 2)
    figure = Figure((11, 0.3 + 2.1 * down), layout="constrained")
    panels = [figure.add_subplot(down, min(count, 2), i + 1) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    for axes in panels[-2:]:
        axes.set_xlabel(label)
    return figure, panels


def _time_axis(run: "Replay") -> tuple[Array, str]:
    seconds = run.part("time").ravel() - run.part("time")[0]
    size, unit = (3600, "hours") if seconds[-1] > 2e4 else (1, "seconds")
    return seconds / size, unit


def _thinned(time: Array, values: Array) -> tuple[Array, Array]:
    """A long series as the least and the greatest of each stretch."""
    if len(time) <= _POINTS:
        return time, values
    starts = np.linspace(0, len(time), _POINTS // 2, endpoint=False, dtype=int)
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return time[starts].repeat(2), extremes.ravel()
