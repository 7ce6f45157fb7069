"""A plant as the text of a plant file, keeping the comments of the file that it came from."""

import tomllib
from collections.abc import MutableMapping
from contextlib import suppress
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from plant_configs.schema.devices import Drivers
from plant_configs.schema.tables import Plant

_SHORTHAND_KEYS = {"value", "equals"}  # a table with one of these alone may be a bare value
_TABLES_OF_TABLES = ("covariance", "devices", "tables")
_PARENTS_OF_SECTIONS = {(), ("validation",), *((key,) for key in _TABLES_OF_TABLES)}
"""Deeper tables are written inline."""
_LONGEST_INLINE_LIST = 90  # characters


def plant_text(plant: Plant, like: str = "", *, drivers: Drivers) -> str:
    """`like` is the text to start from. Only what differs from it is touched."""
    wanted = _content(plant.written)
    with suppress(ValueError, TOMLKitError):  # an odd layout costs its comments, never its content
        try:
            before = _content_of_text(like, drivers)
        except ValueError:  # it is a plant only with its overrides
            before = tomllib.loads(like)
        document = tomlkit.parse(like)
        _update(document, before, wanted, ())
        text = tomlkit.dumps(document)
        if _content_of_text(text, drivers) == wanted:
            return text
    document = tomlkit.document()
    _update(document, {}, wanted, ())
    return tomlkit.dumps(document)


def _content(plant: Plant) -> dict[str, Any]:
    content = plant.model_dump(exclude_unset=True)
    return {key: value for key, value in content.items() if (key, value) != ("estimator", {})}


def _content_of_text(text: str, drivers: Drivers) -> dict[str, Any]:
    return _content(Plant.model_validate(tomllib.loads(text), context=drivers))


def _update(
    table: MutableMapping[str, Any], old: dict[str, Any], new: dict[str, Any], path: tuple[str, ...]
) -> None:
    """Change a table that says `old` so that it says `new`."""
    holds_sections = path in _PARENTS_OF_SECTIONS and not isinstance(table, InlineTable)
    for key in old.keys() - new.keys():
        del table[key]
    for key, value in new.items():
        if key in old and old[key] == value:
            continue
        if not isinstance(value, dict):
            table[key] = _inline(value)
        elif isinstance(table.get(key), dict):
            _update(table[key], old[key], value, (*path, key))
        elif key in table and len(value) == 1 and value.keys() < _SHORTHAND_KEYS:
            (table[key],) = value.values()
        elif holds_sections:
            section = tomlkit.table(is_super_table=key in _TABLES_OF_TABLES)
            _update(section, {}, value, (*path, key))
            table[key] = section
        else:
            table[key] = _inline(value)


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(each) for key, each in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        is_long = len(str(value)) > _LONGEST_INLINE_LIST
        return array.multiline(is_long and isinstance(value[0], list | dict))
    return False if value is None else value
