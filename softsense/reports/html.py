"""One self-contained HTML page about a result."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import groupby
from pathlib import Path

from matplotlib.figure import Figure

from softsense.reports.findings import Findings, Result, findings
from softsense.reports.fonts import save_figure
from softsense.reports.left_out_plot import left_out_figure
from softsense.reports.replay_plots import estimates_figure, innovations_figure
from softsense.reports.terminal import cell
from softsense.reports.verdicts import verdict
from softsense.workflows.calibrate import Calibration
from softsense.workflows.files import StrPath, write_text
from softsense.workflows.replay import Replay

_STYLE = """
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1b2230; background: #fff;
       font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #e3e6ec }
ul { padding: .7rem 1rem .7rem 2rem; border-radius: 8px; background: #eef3fb }
table { display: block; overflow-x: auto; margin: 1rem 0; border-collapse: collapse }
td, th { padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #e3e6ec; text-align: left;
         white-space: nowrap }
img { width: 100% }
"""


def report(result: Result, path: StrPath) -> None:
    """Write the page for what `replay`, `calibrate`, `fit`, `tune` or `identify` returned."""
    if isinstance(result, Calibration):
        sections = _left_out_sections(result)
    else:
        sections = _run_sections([result] if isinstance(result, Replay) else result.runs())
    write_text(path, _page(findings(result), sections))


def _page(found: Findings, sections: Iterator[str]) -> Iterator[str]:
    yield '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    title = escape(found.title)
    yield f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>"
    yield html_list(found.verdict)
    yield from (html_table(*table) for table in found.tables)
    yield from sections
    yield "</html>\n"


def _left_out_sections(calibration: Calibration) -> Iterator[str]:
    for run, of_run in groupby(calibration.left_out, lambda each: each.run):
        yield f"<h2>Left out: {escape(run)}</h2>"
        yield _image(left_out_figure(list(of_run)), "The reference with the band, before and after")


def _run_sections(runs: list[Replay]) -> Iterator[str]:
    for run in runs:
        model_alone = run.plant.estimator.kind == "open-loop"
        heading = Path(run.source).name + (", the model alone" if model_alone else "")
        yield f"<h2>{escape(heading)}</h2>"
        yield html_list(run.notes if model_alone else verdict(run) + run.notes)
        yield _image(estimates_figure(run), "Estimates with their 95 % bands, and readings")
        if run.innovations:
            yield _image(innovations_figure(run), "Innovations, and their autocorrelation")
            rows = [
                (name, i.count, i.size, i.mean, i.autocorrelation[0], "yes" if i.white else "no")
                for name, i in run.innovations.items()
            ]
            yield html_table(("sensor", "readings", "size, in sd", "mean", "lag 1", "white"), rows)


def html_list(lines: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>\n" if lines else ""


def html_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(f"<th>{escape(heading)}</th>" for heading in headings)]
    lines += ("".join(f"<td>{escape(cell(value))}</td>" for value in row) for row in rows)
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>\n"


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    save_figure(figure, picture, format="png", dpi=130)
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">\n'
