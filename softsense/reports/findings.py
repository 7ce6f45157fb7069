"""A result as a title, a verdict and tables: the same on the terminal and in a report."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from softsense.reports.terminal import print_json, print_notes, print_table, printable
from softsense.reports.verdicts import verdict
from softsense.workflows.fit import Fit
from softsense.workflows.identify import Identification
from softsense.workflows.replay import Replay
from softsense.workflows.tune import Tuning

Result = Replay | Fit | Tuning | Identification
Table = tuple[Sequence[str], Sequence[Sequence[Any]]]


@dataclass(frozen=True)
class Findings:
    title: str
    verdict: list[str]
    tables: list[Table]


def findings(result: Result) -> Findings:
    title = result.plant.title or result.plant.name
    match result:
        case Fit():
            return Findings(f"Fit of {title}", result.verdict, _fit_tables(result))
        case Tuning():
            rows = [
                (key, setting.before, setting.after) for key, setting in result.settings.items()
            ]
            return Findings(f"Tuning of {title}", result.verdict, [(("", "before", "after"), rows)])
        case Identification():
            return Findings(title, result.verdict, _identification_tables(result))
    return Findings(f"Replay of {title}", [], [])


def show(result: Fit | Tuning | Identification, json: bool) -> None:
    print_notes(result.notes)
    runs = result.runs() if isinstance(result, Tuning) else []
    if json:
        plain = {each.name: getattr(result, each.name) for each in fields(result) if each.repr}
        print_json(plain | ({"scores": [run.scores for run in runs]} if runs else {}))
        return
    for table in findings(result).tables:
        print_table(*table)
        print()
    print(printable("\n".join(result.verdict)))
    for run in runs:
        print(printable("\n  ".join([f"Tuned, on {run.source}:", *verdict(run)])))


def _fit_tables(fit: Fit) -> list[Table]:
    rows = [
        (name, p.start, p.value, p.low, p.high, fit.plant.parameters[name].unit)
        for name, p in fit.parameters.items()
    ]
    tables: list[Table] = []
    if rows:
        tables.append((("", "before", "fitted", "95 % from", "to", "unit"), rows))
    if len(fit.correlation) > 1:
        pairs = [(a, *(f"{r:+.2f}" for r in row.values())) for a, row in fit.correlation.items()]
        tables.append((("correlation", *fit.correlation), pairs))
    starts = [(name, *(run[name] for run in fit.initial)) for name in fit.initial[0]]
    return [*tables, (("initial", *(f"log {i + 1}" for i in range(len(fit.initial)))), starts)]


def _identification_tables(found: Identification) -> list[Table]:
    scores = [(name, *vars(score).values()) for name, score in found.validation.items()]
    headings = ("held out", "RMSE", "fit, %", "one-step RMSE", "fit, %", "white")
    gains = [(name, *row) for name, row in zip(found.outputs, found.gain.tolist(), strict=True)]
    tables: list[Table] = [(headings, scores), (("gain", *found.inputs), gains)]
    if found.poles:
        poles = [complex(real, imag) if imag else real for real, imag in found.poles]
        tables.append((("poles", *(f"{pole:.4g}" for pole in poles)), []))
    if found.singular_values:
        tables.append((("singular values", *(f"{s:.3g}" for s in found.singular_values[:10])), []))
    return tables
