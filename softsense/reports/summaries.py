"""Results as a command shows them: a few lines for people, or one JSON object."""

from typing import TYPE_CHECKING

import numpy as np

from drivers.logs.log import Log
from softsense.reports.terminal import print_json, print_notes, print_table, printable

if TYPE_CHECKING:
    from softsense.workflows.replay_summary import ReplaySummary


def show_log(log: Log, json: bool) -> None:
    details = []
    for column in log.columns:
        values = column.values[:]
        known = values[np.isfinite(values)]
        filled = len(known) if column.text is None else sum(map(bool, column.text[:]))
        details.append(
            {
                "heading": column.heading,
                "name": column.name,
                "unit": column.unit,
                "holds": "dates" if column.text else "text" if column.fault else "numbers",
                "filled": filled,
                "min": float(known.min()) if len(known) else None,
                "max": float(known.max()) if len(known) else None,
            }
        )
    duration = None if log.time is None else float(log.time[-1] - log.time[0])
    facts = {"rows": len(log.lines), "period": log.period, "duration": duration, **log.understood}
    notes = log.notes + [c.fault for c in log.columns if c.fault and np.isfinite(c.values[:]).any()]
    if log.time is None:
        notes.append("no column gives the time; see --map time= and --period")
    if json:
        names = [column.name for column in log.columns]
        print_json({**facts, "columns": names, "details": details, "notes": notes})
        return
    print(printable("\n".join(f"{key}: {value}" for key, value in facts.items())), end="\n\n")
    print_table(list(details[0]), [list(detail.values()) for detail in details])
    print_notes(notes)


def show_replay(result: "ReplaySummary", json: bool) -> None:
    scores, final, notes = result.scores, result.final, result.notes
    hidden = {name: s for name, s in scores.items() if not name.endswith("_true")}
    truth = {name.removesuffix("_true"): s for name, s in scores.items() if name not in hidden}
    print_notes(notes)
    if json:
        summary = {"rows": result.rows, "final": final, "hidden": hidden, "truth": truth}
        print_json(summary | {"sensors": result.sensors, "notes": notes})
        return
    print(f"{result.rows} rows. The last estimate:")
    print_table(("", "value", "sd", "unit"), [(n, v.value, v.sd, v.unit) for n, v in final.items()])
    for name, counts in result.sensors.items():
        if counts["rejected"] or counts["failed"]:
            lost = f"{counts['rejected']} rejected, {counts['failed']} failed"
            print(f"Readings of {name}: {counts['fused']} fused, {lost}")
    for name, s in scores.items():
        band = f"the 95 % band, +/-{s.band:.3g}, covers {s.coverage:.0%}"
        print(f"Against {name}: RMSE {s.rmse:.3g}; {band}")
