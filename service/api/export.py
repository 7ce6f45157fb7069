"""Ticks as CSV, for the history route and for `softsense export`."""

from collections.abc import Iterable, Iterator

from drivers.logs.csv_writer import csv_header, csv_rows
from estimators.runtime.records import Layout
from service.api.replies import iso
from service.journal.entries import Tick


def csv_chunks(layouts: Iterable[Layout], pages: Iterable[list[Tick]]) -> Iterator[str]:
    """The columns are those of all layouts, as the plant file may have changed on the way."""
    headings = dict.fromkeys(["time", "seq", "quality"])
    for layout in layouts:
        headings |= dict.fromkeys(_headings(layout))
    yield csv_header(headings)
    for page in pages:
        rows = [_cells(tick) for tick in page]
        yield csv_rows([[row.get(heading) for row in rows] for heading in headings])


def _headings(layout: Layout) -> Iterator[str]:
    for name in layout.names:
        yield from (name, f"{name}_sd")
    yield from layout.inputs
    for name in layout.sensors:
        yield from (f"{name}_reading", f"{name}_status")


def _cells(tick: Tick) -> dict[str, object]:
    estimate = tick.estimate
    cells: dict[str, object] = {"time": iso(tick.stamp), "seq": tick.seq, **estimate.inputs}
    cells["quality"] = estimate.quality
    for name, value in estimate.values.items():
        cells[name], cells[f"{name}_sd"] = value.value, value.sd
    for name, sensor in estimate.sensors.items():
        cells[f"{name}_reading"], cells[f"{name}_status"] = sensor.value, sensor.status
    return cells
