"""What `check` and `compare` print."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from estimators.analysis.check import Analysis, Placement
from estimators.analysis.observer_design import UNSETTLED_PERIODS
from plant_configs.schema.tables import Plant
from softsense.cli.console import print_json, print_notes, print_table

if TYPE_CHECKING:
    from softsense.workflows.compare import Comparison

_SHOWN = 12  # placements, and quantities across a table


def show_analysis(
    plant: Plant, found: Analysis, placements: list[Placement] | None, matrices: bool, json: bool
) -> None:
    if json:
        poles = np.column_stack([found.poles.real, found.poles.imag])
        placed = {} if placements is None else {"placements": placements}
        print_json(asdict(found) | {"valid": True, "poles": poles} | placed)
        return
    verdict = "observable" if found.observable else "NOT observable"
    sensors = ", ".join(found.sensors) or "no sensor"
    print(
        f"{plant.name} is valid, and {verdict} from {sensors}: "
        f"rank {found.rank} of {len(found.states)}."
    )
    for note in found.notes:
        print(f"{note[0].upper()}{note[1:]}.")
    print()
    point = "steady state" if found.steady else "operating point"
    accuracy = "sd to expect" if found.settles else f"sd after {UNSETTLED_PERIODS} periods"
    rows = [
        (name, found.operating_point.get(name), sd, plant.unit_of(name))
        for name, sd in found.accuracy.items()
    ]
    print_table(("", point, accuracy, "unit"), rows)
    slowest = sorted(found.poles, key=abs, reverse=True)[:_SHOWN]
    print("\nSlowest error poles:", *(f"{p if p.imag else p.real:.4g}" for p in slowest))
    x, u, y = found.states, found.inputs, found.sensors
    shapes = {"A": (x, x), "B": (x, u), "C": (y, x), "Phi": (x, x), "Gamma": (x, u)}
    shapes |= {
        "disturbance_gain": (x, found.disturbances),
        "gain": (x, y),
        "predictor_gain": (x, y),
    }
    for name, (down, across) in shapes.items() if matrices else ():
        if (matrix := getattr(found, name)) is not None and matrix.size:
            print()
            print_table((name, *across), zip(down, *matrix.T.tolist(), strict=True))
    if placements:
        print(f"\nThe best of {len(placements)} sets of sensors, with the sd to expect:")
        rows_ = [
            (" ".join(p.sensors), p.rank, *(p.accuracy[name] for name in x[:_SHOWN]))
            for p in placements[:_SHOWN]
        ]
        print_table(("sensors", "rank", *x[:_SHOWN]), rows_)


def show_comparison(result: "Comparison", json: bool) -> None:
    print_notes(result.notes)
    if json:
        print_json(result)
        return
    names = list(result.rows[0].rmse)
    names = names[:: -(-len(names) // _SHOWN)]
    rows = [
        (
            row.case,
            row.kind,
            *(f"{row.rmse[name]:.3g}" for name in names),
            f"{row.coverage:.0%}",
            f"{row.converged}/{result.runs}",
            f"{row.step_seconds * 1e6:.1f}",
        )
        for row in result.rows
    ]
    headings = ("case", "kind", *(f"RMSE {name}" for name in names))
    print_table((*headings, "coverage", "converged", "us/step"), rows)
