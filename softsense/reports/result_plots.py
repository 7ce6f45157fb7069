"""Which figure a result's `plot` draws."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import TypeVar

from matplotlib.figure import Figure

from plant_configs.schema.errors import InputError
from softsense.reports.comparison_plot import comparison_figure
from softsense.reports.findings import Result
from softsense.reports.fonts import save_figure
from softsense.reports.left_out_plot import left_out_figure
from softsense.reports.replay_plots import estimates_figure
from softsense.workflows.calibrate import Calibration
from softsense.workflows.compare import Comparison
from softsense.workflows.files import StrPath
from softsense.workflows.replay import Replay

Run = TypeVar("Run")
_DOTS_PER_INCH = 110


def plot(result: object, path: StrPath | None, run: int) -> Figure:
    assert isinstance(result, Result | Comparison)
    figure = _figure(result, run)
    if path is not None:
        try:
            save_figure(figure, path, dpi=_DOTS_PER_INCH)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
        except ValueError as error:  # its suffix names no format
            raise InputError(f"{path}: {error}") from None
    return figure


def _figure(result: Result | Comparison, run: int) -> Figure:
    if isinstance(result, Comparison):
        return comparison_figure(_pick([result.rows], run), result.runs)
    if isinstance(result, Calibration):
        by_run = groupby(result.left_out, lambda each: each.run)
        left_out = _pick([list(references) for _, references in by_run], run)
        figure, title = left_out_figure(left_out), f"Left out: {left_out[0].run}"
    else:
        replay = _pick([result] if isinstance(result, Replay) else result.runs(), run)
        figure, title = estimates_figure(replay), Path(replay.source).name
    figure.suptitle(title, parse_math=False)
    return figure


def _pick(runs: Sequence[Run], run: int) -> Run:
    if not -len(runs) <= run < len(runs):
        raise InputError(f"run: expected 0 to {len(runs) - 1}, not {run}")
    return runs[run]
