"""Figures, drawn by Matplotlib with no display."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from plant_configs.errors import InputError
from softsense.files import StrPath

if TYPE_CHECKING:
    from softsense.comparing import Comparison

BLUE, ORANGE, INK = "#2563c9", "#d9730d", "#1b2230"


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
        axes, places = figure.add_subplot(down, 3, index), np.arange(len(kinds))
        for case, bars, colour, shift in zip(
            cases, np.reshape(values, (2, -1)), (BLUE, ORANGE), (-0.2, 0.2), strict=True
        ):
            drawn = axes.barh(places + shift, bars, 0.38, color=colour, label=case)
            axes.bar_label(drawn, fmt="%.3g", padding=2, fontsize=7)
        axes.set(title=title, yticks=places, yticklabels=kinds, xticks=[], xmargin=0.15)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
