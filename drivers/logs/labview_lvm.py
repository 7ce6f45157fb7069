"""What LabVIEW's .lvm files have beyond other delimited text: blocks of `Key<tab>value` lines."""

import re

from drivers.logs.header import Header, Row
from drivers.logs.log import Column, Table, uniform_times
from drivers.logs.series import is_empty
from plant_configs.schema.errors import InputError

Properties = dict[str, list[str]]
"""By key, one value for the file or one for each channel."""


def is_lvm(head: list[Row]) -> bool:
    return bool(head) and head[0][1][:1] == ["LabVIEW Measurement"]


def is_property(row: Row) -> bool:
    """Each segment repeats its block of them."""
    _, cells = row
    return bool(cells and re.match(r"[A-Za-z*]", cells[0]))


def read_header(head: list[Row], source: str) -> tuple[Header, Properties]:
    properties: Properties = {}
    for line, cells in head:
        if cells[:1] == ["X_Value"]:
            headings = [
                f"X_Value {number}" if cell == "X_Value" and number > 1 else cell
                for number, cell in enumerate(cells, 1)
            ]
            units = ["s", *properties.get("Y_Unit_Label", [])] + [""] * len(cells)
            return Header(headings, units[: len(cells)], line, named=True), properties
        properties[cells[0]] = cells[1:]
    raise InputError(f"{source}: a LabVIEW file with no X_Value line holds no data")


def decimal_mark(properties: Properties) -> str:
    return properties.get("Decimal_Separator", ["."])[0]


def fill_time_column(table: Table, properties: Properties) -> None:
    """Without an X column, time comes from the header's Delta_X."""
    period = "".join(properties.get("Delta_X", [])[:1]).replace(",", ".")
    has_no_times = is_empty(table.columns[0].values)
    if has_no_times and re.fullmatch(r"[\d.]+([eE][-+]?\d+)?", period):
        times = uniform_times(table.lines, float(period))
        table.columns[0] = Column("X_Value", "X_Value", "s", times)
