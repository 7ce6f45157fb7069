"""A result's verdict and tables as a notebook shows them."""

from dataclasses import replace
from html import escape

from softsense.reports.design_summaries import comparison_table
from softsense.reports.findings import Findings, Result, findings
from softsense.reports.html import html_list, html_table
from softsense.reports.verdicts import verdict
from softsense.workflows.compare import Comparison
from softsense.workflows.replay import Replay

_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"  # or a notebook typesets text between two $


def as_html(result: object) -> str:
    assert isinstance(result, Result | Comparison)
    found = _findings(result)
    notes = [f"Note: {note}" for note in dict.fromkeys(result.notes)]
    parts = [f"<h4>{escape(found.title)}</h4>", html_list(found.verdict + notes)]
    parts += [html_table(*table) for table in found.tables]
    return f'<div class="{_NO_FORMULAS}">{"".join(parts)}</div>'


def _findings(result: Result | Comparison) -> Findings:
    if isinstance(result, Comparison):
        title = f"Comparison on {result.runs} simulated runs"
        return Findings(title, [], [comparison_table(result)])
    if isinstance(result, Replay):
        last = [(name, each.value, each.sd, each.unit) for name, each in result[-1].values.items()]
        table = ((f"after {len(result)} rows", "value", "sd", "unit"), last)
        return replace(findings(result), verdict=verdict(result), tables=[table])
    return findings(result)
