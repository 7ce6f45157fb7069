"""A Grafana dashboard for any plant, in InfluxQL over the points of `line_protocol`."""

import hashlib
import json
import math
from typing import Any

from plant_configs.schema.tables import Parameter, Plant

Json = dict[str, Any]
_COLUMNS, _HEIGHT, _STAT_HEIGHT = 24, 8, 3  # in cells of Grafana's grid
_BAND = 1.96  # standard deviations to each side, for 95 %
_PERIODS_UNTIL_STALE = 3  # as in the service's own replies
_WRITE_DELAY = 10  # seconds allowed for a point to reach InfluxDB, and for clocks to differ
_COLOURS = {
    **dict.fromkeys(("good", "fused"), "green"),
    **dict.fromkeys(("degraded", "rejected"), "orange"),
    **dict.fromkeys(("coasting", "failed", "stale"), "red"),
    "missing": "text",
}


def dashboard(plant: Plant, datasource: str = "softsense") -> str:
    """As JSON. `datasource` is the uid of an InfluxQL data source in Grafana."""
    panels = _Panels(plant, {"type": "influxdb", "uid": datasource})
    learnt = [name for name, entry in plant.published.items() if isinstance(entry, Parameter)]
    others = [name for name in plant.published if name not in learnt]
    sections = {
        "Now": [panels.present_quality()],
        "Estimated parameters": [panels.estimate(name) for name in learnt],
        "Estimates": [panels.estimate(name) for name in others],
        "Sensors": [panels.innovations(), panels.statuses()] if plant.measurements else [],
        "Readings and inputs": [
            *(panels.signal("sensor", name) for name in plant.measurements),
            *(panels.signal("input", name) for name in plant.inputs),
        ],
        "Health": panels.health(),
    }
    document = {
        # A uid has at most 40 characters.
        "uid": f"softsense-{plant.name[:21]}-{hashlib.sha256(plant.name.encode()).hexdigest()[:8]}",
        "title": plant.title or plant.name,
        "tags": ["softsense"],
        "schemaVersion": 41,
        "editable": True,
        "graphTooltip": 1,
        "refresh": "5s",
        "time": {"from": "now-30m", "to": "now"},
        "panels": _arranged(sections),
    }
    return json.dumps(document, indent=1) + "\n"


def _arranged(sections: dict[str, list[Json]]) -> list[Json]:
    placed: list[Json] = []
    y = 0
    for title, panels in sections.items():
        if not panels:
            continue
        row = {"type": "row", "title": title, "collapsed": False, "panels": []}
        placed.append(row | {"gridPos": {"x": 0, "y": y, "w": _COLUMNS, "h": 1}})
        y += 1
        for start in range(0, len(panels), 2):
            pair = panels[start : start + 2]
            w = _COLUMNS // len(pair)
            h = _STAT_HEIGHT if pair[0]["type"] == "stat" else _HEIGHT
            for i, panel in enumerate(pair):
                placed.append(panel | {"gridPos": {"x": i * w, "y": y, "w": w, "h": h}})
            y += h
    return [{"id": number} | panel for number, panel in enumerate(placed, 1)]


class _Panels:
    """The schema lets no name hold a quotation mark, so names go into queries as they are."""

    def __init__(self, plant: Plant, datasource: Json) -> None:
        self._plant, self._datasource = plant, datasource
        self._stale_after = math.ceil(_PERIODS_UNTIL_STALE * plant.period) + _WRITE_DELAY
        sensors = plant.measurements.items()
        self._slow_sensors = {name for name, s in sensors if s.manual or s.period is not None}

    def present_quality(self) -> Json:
        """A service that has stopped cannot say so; the sign is that no point is recent."""
        query = _target(
            'SELECT last("quality") AS "quality" FROM "estimate" '
            f"WHERE \"rig\" = '{self._plant.name}' AND time > now() - {self._stale_after}s"
        )
        defaults = {"mappings": _mappings(), "noValue": "stale", "color": _fixed("red")}
        title = f"Quality now (stale after {self._stale_after} s with no estimate)"
        options = {
            "colorMode": "background",
            "graphMode": "none",
            "textMode": "value",
            "reduceOptions": {"calcs": ["lastNotNull"], "fields": "/^quality$/"},
        }
        return self._panel("stat", title, [query], defaults, []) | {"options": options}

    def estimate(self, name: str) -> Json:
        value, half_width = f'"{name}"', f'{_BAND} * max("{name}_sd")'
        band = f'min({value}) - {half_width} AS "low", max({value}) + {half_width} AS "high"'
        queries = [self._query(f'mean({value}) AS "estimate", {band}', "estimate")]
        for sensor, equation in self._plant.sensor_equations.items():
            if equation.text == name:
                queries.append(self._query('mean("value") AS "reading"', "sensor", only=sensor))
        edge = {"custom.lineWidth": 0, "color": _fixed("blue")}
        styles = {
            "estimate": {"custom.lineWidth": 2, "color": _fixed("blue")},
            "low": edge,
            "high": edge | {"custom.fillBelowTo": "low", "custom.fillOpacity": 20},
            "reading": {"custom.drawStyle": "points", "color": _fixed("orange")},
        }
        about = self._plant.published[name].about
        title = f"{name}: {about}" if about else name
        return self._graph(title, queries, self._suffix(name), styles)

    def signal(self, kind: str, name: str) -> Json:
        query = self._query(
            'min("value") AS "least", max("value") AS "greatest"',
            kind,
            only=name,
            sparse=name in self._slow_sensors,
        )
        return self._graph(f"{name} ({kind})", [query], self._suffix(name))

    def innovations(self) -> Json:
        ratio = 'mean("innovation") / mean("innovation_sd")'
        query = self._query(ratio, "sensor", by="sensor", sparse=bool(self._slow_sensors))
        return self._graph("Innovations, in standard deviations", [query])

    def statuses(self) -> Json:
        return self._timeline("Sensor status", self._query('last("status")', "sensor", by="sensor"))

    def health(self) -> list[Json]:
        quality = self._query('last("quality") AS "quality"', "estimate")
        duration = self._query('max("duration") AS "longest"', "loop")
        counts = 'sum("skipped") AS "skipped", max("resets") AS "resets", max("alarms") AS "alarms"'
        return [
            self._timeline("Quality", quality),
            self._graph("Time to poll and step", [duration], "s"),
            self._graph("Skipped ticks, resets and alarms", [self._query(counts, "loop")]),
        ]

    def _suffix(self, name: str) -> str:
        return f"suffix: {self._plant.unit_of(name)}"

    def _query(
        self, fields: str, measurement: str, only: str = "", by: str = "", sparse: bool = False
    ) -> Json:
        """Nulls end a line or a state where the points end; `sparse` points are always joined."""
        where, groups = f"\"rig\" = '{self._plant.name}'", "time($__interval)"
        if only:
            where += f" AND \"{measurement}\" = '{only}'"
        if by:
            groups += f', "{by}"'
        return _target(
            f'SELECT {fields} FROM "{measurement}" WHERE {where} AND $timeFilter '
            f"GROUP BY {groups} fill({'none' if sparse else 'null'})",
            f"$tag_{by}" if by else "$col",
        )

    def _graph(
        self, title: str, queries: list[Json], unit: str = "none", styles: Json | None = None
    ) -> Json:
        overrides = [
            {
                "matcher": {"id": "byName", "options": series},
                "properties": [{"id": key, "value": value} for key, value in style.items()],
            }
            for series, style in (styles or {}).items()
        ]
        defaults = {
            "unit": unit,
            "custom": {"showPoints": "never", "pointSize": 3} | self._joining(),
        }
        return self._panel("timeseries", title, queries, defaults, overrides)

    def _timeline(self, title: str, query: Json) -> Json:
        defaults = {"mappings": _mappings(), "color": _fixed("text"), "custom": self._joining()}
        return self._panel("state-timeline", title, [query], defaults, [])

    def _joining(self) -> Json:
        """Nulls between two ticks are bridged; an outage is left blank."""
        return {"spanNulls": 1000 * self._stale_after}

    def _panel(
        self, kind: str, title: str, queries: list[Json], defaults: Json, overrides: list[Json]
    ) -> Json:
        return {
            "type": kind,
            "title": title,
            "datasource": self._datasource,
            "targets": [query | {"refId": f"Q{i}"} for i, query in enumerate(queries, 1)],
            "fieldConfig": {"defaults": defaults, "overrides": overrides},
        }


def _target(query: str, alias: str = "$col") -> Json:
    return {"query": query, "rawQuery": True, "resultFormat": "time_series", "alias": alias}


def _mappings() -> list[Json]:
    colours = {word: {"color": colour} for word, colour in _COLOURS.items()}
    return [{"type": "value", "options": colours}]


def _fixed(colour: str) -> Json:
    return {"mode": "fixed", "fixedColor": colour}
