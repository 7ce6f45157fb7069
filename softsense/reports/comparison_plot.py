"""The table of `compare` as bars."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from estimators.comparison import Standing
from softsense.reports.colours import BLUE, ORANGE
from softsense.reports.fonts import NotebookFigure

_MAX_RMSE_PANELS, _PANELS_ACROSS = 6, 3


def comparison_figure(rows: Sequence[Standing], runs: int) -> Figure:
    names = list(rows[0].rmse)
    stride = math.ceil(len(names) / _MAX_RMSE_PANELS)
    measures = {f"RMSE of {name}": [row.rmse[name] for row in rows] for name in names[::stride]}
    measures["Truth in the 95 % band, %"] = [100 * row.coverage for row in rows]
    measures[f"Converged, of {runs}"] = [row.converged for row in rows]
    measures["Microseconds per step"] = [1e6 * row.step_seconds for row in rows]
    kinds = list(dict.fromkeys(row.kind for row in rows))
    cases = list(dict.fromkeys(row.case for row in rows))
    places = np.arange(len(kinds))

    down = math.ceil(len(measures) / _PANELS_ACROSS)
    figure = NotebookFigure((11, down * (0.9 + 0.33 * len(kinds))), layout="constrained")
    for index, (title, values) in enumerate(measures.items(), 1):
        axes = figure.add_subplot(down, _PANELS_ACROSS, index)
        by_case = np.reshape(values, (len(cases), len(kinds)))
        for i, (colour, shift) in enumerate([(BLUE, -0.2), (ORANGE, 0.2)]):
            bars = axes.barh(places + shift, by_case[i], 0.38, color=colour, label=cases[i])
            axes.bar_label(bars, fmt=_bar_label, padding=2, fontsize=7)
        axes.set(title=title, yticks=places, yticklabels=kinds, xticks=[], xmargin=0.15)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _bar_label(value: float) -> str:
    return f"{value:.4g}" if value > 999 else f"{value:.3g}"
