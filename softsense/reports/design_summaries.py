"""What `check` and `compare` print."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from estimators.analysis.check import Analysis, Placement
from estimators.analysis.observer_design import UNSETTLED_PERIODS
from plant_configs.schema.tables import Plant
from softsense.reports.terminal import print_json, print_notes, print_table

if TYPE_CHECKING:
    from softsense.workflows.compare import Comparison

_SHOWN = 12  # placements, and quantities across a table


def show_analysis(
    plant: Plant, found: Analysis, placements: list[Placement] | None, matrices: bool, json: bool
) -> None:
    if json:
        poles = np.column_stack([found.poles.real, found.poles.imag])
        placed = {} if placements is None else {"placements": placements}
        bands = {name: band._asdict() for name, band in plant.bands.items()}
        print_json(asdict(found) | {"valid": True, "poles": poles, "bands": bands} | placed)
        return
    verdict = "observable" if found.observable else "NOT observable"
    sensors = ", ".join(found.sensors) or "no sensor"
    print(
        f"{plant.name} is valid, and {verdict} from {sensors}: "
        f"rank {found.rank} of {found.full_rank}."
    )
    for note in found.notes:
        print(f"{note[0].upper()}{note[1:]}.")
    print()
    point = "steady state" if found.steady else "operating point"
    accuracy = "sd to expect" if found.settles else f"sd after {UNSETTLED_PERIODS} periods"
    rows = [
        (name, found.operating_point.get(name), sd, plant.unit_of(name), plant.bands[name].note)
        for name, sd in found.accuracy.items()
    ]
    print_table(("", point, accuracy, "unit", "its band"), rows)
    slowest = sorted(found.poles, key=abs, reverse=True)[:_SHOWN]
    print("\nSlowest error poles:", *(f"{p if p.imag else p.real:.4g}" for p in slowest))
    if matrices:
        _show_matrices(found)
    if placements:
        _show_placements(placements, found.states[:_SHOWN])


def _show_matrices(found: Analysis) -> None:
    x, u, y = found.states, found.inputs, found.sensors
    shapes = {
        "A": (x, x),
        "B": (x, u),
        "C": (y, x),
        "Phi": (x, x),
        "Gamma": (x, u),
        "disturbance_gain": (x, found.disturbances),
        "gain": (x, y),
        "predictor_gain": (x, y),
    }
    for name, (down, across) in shapes.items():
        matrix = getattr(found, name)
        if matrix is not None and matrix.size:
            print()
            print_table((name, *across), zip(down, *matrix.T.tolist(), strict=True))


def _show_placements(placements: list[Placement], states: Sequence[str]) -> None:
    print(f"\nThe best of {len(placements)} sets of sensors, with the sd to expect:")
    rows = [
        (" ".join(each.sensors), each.rank, *(each.accuracy[name] for name in states))
        for each in placements[:_SHOWN]
    ]
    print_table(("sensors", "rank", *states), rows)


def show_comparison(result: "Comparison", json: bool) -> None:
    print_notes(result.notes)
    if json:
        print_json(result)
    else:
        print_table(*comparison_table(result))


def comparison_table(result: "Comparison") -> tuple[Sequence[str], Sequence[Sequence[str]]]:
    names = list(result.rows[0].rmse)
    stride = math.ceil(len(names) / _SHOWN)
    names = names[::stride]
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
    return (*headings, "coverage", "converged", "us/step"), rows
