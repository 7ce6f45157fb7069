"""A result as a title, a verdict and tables: the same on the terminal and in a report."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from estimators.calibration.scores import Score
from softsense.reports.terminal import print_json, print_notes, print_table, printable
from softsense.reports.verdicts import verdict
from softsense.workflows.calibrate import Calibration
from softsense.workflows.fit import Fit
from softsense.workflows.identify import Identification
from softsense.workflows.replay import Replay
from softsense.workflows.tune import Tuning

Result = Replay | Calibration | Fit | Tuning | Identification
Table = tuple[Sequence[str], Sequence[Sequence[Any]]]


@dataclass(frozen=True)
class Findings:
    title: str
    verdict: list[str]
    tables: list[Table]


def findings(result: Result) -> Findings:
    title = result.plant.title or result.plant.name
    match result:
        case Calibration():
            heading = f"Calibration of {title}: {result.method}"
            return Findings(heading, result.verdict, _calibration_tables(result))
        case Fit():
            return Findings(f"Fit of {title}", result.verdict, _fit_tables(result))
        case Tuning():
            rows = [
                (key, setting.before, setting.after) for key, setting in result.settings.items()
            ]
            tables = [(("", "before", "after"), rows), *_tuning_scores(result)]
            return Findings(f"Tuning of {title}", result.verdict, tables)
        case Identification():
            return Findings(title, result.verdict, _identification_tables(result))
    return Findings(f"Replay of {title}", [], [])


def show(result: Calibration | Fit | Tuning | Identification, json: bool) -> None:
    print_notes(result.notes)
    runs = result.runs() if isinstance(result, Tuning) else []
    if json:
        plain = _shown_fields(result)
        if isinstance(result, Tuning):
            plain["scores"] = [run.scores for run in runs]
            plain["scores_before"] = [run.scores for run in result.runs_before()]
        if isinstance(result, Calibration):
            plain["left_out"] = [_shown_fields(each) for each in result.left_out]
        print_json(plain)
        return
    for table in findings(result).tables:
        print_table(*table)
        print()
    print(printable("\n".join(result.verdict)))
    for run in runs:
        print(printable("\n  ".join([f"Tuned, on {run.source}:", *verdict(run)])))


def _shown_fields(record: Any) -> dict[str, Any]:
    return {each.name: getattr(record, each.name) for each in fields(record) if each.repr}


def _before_and_after(where: str, rows: Iterable[tuple[str, str, Score, Score]]) -> Table:
    headings = (where, "", "RMSE", "after", "band", "after", "covers", "after", "score", "after")
    cells = [
        (
            *(
                run,
                name,
                f"{was.rmse:.3g}",
                f"{now.rmse:.3g}",
                f"{was.band:.3g}",
                f"{now.band:.3g}",
            ),
            *(f"{was.coverage:.0%}", f"{now.coverage:.0%}"),
            *(f"{was.interval_score:.3g}", f"{now.interval_score:.3g}"),
        )
        for run, name, was, now in rows
    ]
    return headings, cells


def _calibration_tables(found: Calibration) -> list[Table]:
    runs = [(each.run, each.name, each.before, each.after) for each in found.left_out]
    means = [("mean", name, found.before[name], now) for name, now in found.after.items()]
    steps = [
        (each.name, each.score, "kept" if each.kept else "dropped") for each in found.refinements
    ]
    parameters = [
        (name, entry.value, entry.sd, entry.variation or None, entry.unit)
        for name, entry in found.plant.written.parameters.items()
        if name in found.free or entry.variation
    ]
    tables = [
        (("refinement", "left-out score at the best width", ""), steps),
        _before_and_after("left out", runs + means),
    ]
    return (
        [(("", "value", "sd", "variation", "unit"), parameters), *tables] if parameters else tables
    )


def _tuning_scores(tuning: Tuning) -> list[Table]:
    if not any(run.scores for run in tuning.runs()):
        return []
    rows = [
        (Path(after.source).name, name, before.scores[name], score)
        for before, after in zip(tuning.runs_before(), tuning.runs(), strict=True)
        for name, score in after.scores.items()
        if name in before.scores
    ]
    return [_before_and_after("tuned on", rows)]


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
