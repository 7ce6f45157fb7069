"""Ticks as CSV, for the history route and for `softsense export`."""

from collections.abc import Iterable, Iterator

from estimators.runtime.records import Layout
from service.api.replies import iso
from service.journal.entries import Tick


def csv_chunks(layouts: Iterable[Layout], pages: Iterable[list[Tick]]) -> Iterator[str]:
    """The columns are those of all layouts, as the plant file may have changed on the way.

    No cell needs quoting or can pass for a formula: all are numbers, names or fixed words.
    """
    columns = dict.fromkeys(["time", "seq", "quality"])
    for layout in layouts:
        columns |= {name + ending: None for name in layout.names for ending in ("", "_sd")}
        columns |= dict.fromkeys(layout.inputs)
        columns |= {name + e: None for name in layout.sensors for e in ("_reading", "_status")}
    yield ",".join(columns) + "\n"
    for page in pages:
        rows = (map(_cells(tick).get, columns) for tick in page)
        yield "".join(",".join("" if c is None else str(c) for c in row) + "\n" for row in rows)


def _cells(tick: Tick) -> dict[str, object]:
    estimate = tick.estimate
    cells: dict[str, object] = {"time": iso(tick.stamp), "seq": tick.seq, **estimate.inputs}
    cells["quality"] = estimate.quality
    for name, value in estimate.values.items():
        cells[name], cells[f"{name}_sd"] = value.value, value.sd
    for name, sensor in estimate.sensors.items():
        cells[f"{name}_reading"], cells[f"{name}_status"] = sensor.value, sensor.status
    return cells
