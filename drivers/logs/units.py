"""Converting between units. pint loads only when two units are not the same one."""

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any

from drivers.logs.unit_names import Factors, canonical, is_temperature, readings

# pint knows more, by which a heading's `(PV)` would be petavolts.
_PREFIXES = ("", "pico", "nano", "micro", "milli", "centi", "deci", "hecto", "kilo", "mega", "giga")
_DIGITS = 15  # fewer than a float has, so that a power of ten comes out exactly


class UnitError(ValueError):
    """Both units are known, and one cannot be turned into the other."""


@lru_cache(maxsize=256)
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """Factor and offset from one unit to another; None if either is unknown. Raises UnitError."""
    likeliest = readings(source)[:1]
    if source == target or (likeliest and likeliest == readings(target)[:1]):
        return 1.0, 0.0
    has_no_scale = canonical(source) == "deg" and is_temperature(target)
    sources, targets = list(_in_pint(source)), list(_in_pint(target))
    if has_no_scale or not sources or not targets:
        return None
    for wanted in targets:  # a plant file is taken at its word, so the first that fits counts
        try:
            found = {linear for given in sources if (linear := _linear(given, wanted))}
        except ArithmeticError:  # a size beyond any float
            return None
        if len(found) > 1:
            raise UnitError(f"{source} has two meanings, as M has in milli and mega")
        if found:
            return found.pop()
    raise UnitError(f"{source} cannot be converted to {target}")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _in_pint(unit: str) -> Iterator[Any]:
    for factors in readings(unit):
        if all(map(_is_known, _symbols(factors))):
            powers = [f"({symbol.replace('%', 'percent')})**{power:g}" for symbol, power in factors]
            yield _registry().parse_units("*".join(powers))  # in a product, degC is a difference


def _symbols(factors: Factors) -> list[str]:
    return [part for symbol, _ in factors for part in symbol.replace("/", " ").split()]


def _is_known(symbol: str) -> bool:
    if symbol == "%":
        return True
    meanings = _registry().parse_unit_name(symbol) if symbol.isidentifier() else ()
    if not meanings:
        return False
    prefix, name, _ = meanings[0]
    is_scale = name.startswith(("degree_", "delta_", "deci", "neper", "octave", "decade"))
    return prefix in _PREFIXES and not (is_scale and (prefix or not name.startswith("degree_")))


def _linear(source: Any, target: Any) -> tuple[float, float] | None:
    """By root units, in which an angle is a dimension: pint alone would make 1 Hz into 1 rad/s."""
    registry = _registry()
    source_size, source_root = registry.get_root_units(source)
    target_size, target_root = registry.get_root_units(target)
    factor, offset = source_size / target_size, 0.0
    if source_root == target_root:
        if source_root == registry.kelvin:
            offset = _zero(source) / target_size - _zero(target) / target_size
    elif "revolution" in str(source) and source_root == target_root * registry.radian:
        factor /= math.tau  # turns a minute as a frequency
    elif "revolution" in str(target) and target_root == source_root * registry.radian:
        factor *= math.tau
    else:
        return None
    return float(f"{factor:.{_DIGITS}g}"), float(f"{offset:.{_DIGITS}g}")


def _zero(scale: Any) -> float:
    """In kelvin."""
    return float(_registry().Quantity(0.0, scale).to("K").magnitude)
