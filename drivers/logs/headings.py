"""What a heading says: a name, a unit, whether it is a clock, and that clock's zone."""

import re
import unicodedata

from drivers.logs.log import fold_name
from drivers.logs.stamp_forms import ZONES
from drivers.logs.unit_names import (
    canonical,
    has_no_fixed_size,
    is_common_unit,
    is_temperature,
    seconds_in,
)

_LONGEST = 300  # characters; a longer heading is a name and nothing else
_BRACKETS = re.compile(r"\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]")
_UNIT_AT_END = re.compile(r"(.+?)(?: in | ?/ ?|, |[ _]|(?=°))((?:[Dd]eg(?:rees)?[ _])?[^ _]{1,30})")
_RATIO_AT_END = re.compile(r"(.+?)_([A-Za-z]{1,4}3?)_(?:per_)?(s2?|sec|min|hr?)")  # `flow_ml_min`
_CLOCK_WITH_UNIT = re.compile(r"(?i)(.*(?:time|stamp|elapsed))[-._]?([mun]s|\w{3,12}|(?<=_)s)")
_CAMEL_CASE = re.compile(r"(\w*?[a-z]{2}\d*)((?:Deg)?[A-Z][A-Za-z]*)")
_UNIT_LETTERS = ("s", "K", "V", "m", "h", "%")  # `Tank A` and `C_a` are names, so few count
_ALSO_NAMES = ("of", "amp", "nm", "um", "uS", "gal", "ft", "atm", "mol", "°")  # as in `p_atm`
_ONLY_AS_SPELT = ("na", "mg", "ah", "wh", "ul", "ua", "uv", "ka", "kn", "km")  # as in `c_Na`
_HEAT = re.compile(r"(?i)[tq]\d*|temp.*")  # after these, `rad` is a radiator and `deg` no angle
_SERIAL_NUMBERS = re.compile(r"S/N|\w: ")
_LABEL = re.compile(r"(?i)(?:LBL|label): ?([^,]+)")
_TIME = re.compile(
    r"(elapsed|unix|epoch|date[&/]?|run|rel(ative)?)?time(stamp)?|elapsed|epoch|unix|date|xvalue|tout"
    r"|zeit|temps|tiempo|tempo|tijd|tid|czas|时间|時間|время"
)
_TIME_WORD = re.compile(r"time(?!r|out)|zeit|elapsed|duration|^x_value|^t\d+$|^ts$")
_ZONE = re.compile(r"(?:GMT|UTC) ?([-+\u2212])(\d\d?)(?::?(\d\d))?")


def split_heading(heading: str) -> tuple[str, str]:
    """`T1 (K)`, `T1 [K]`, `T1/K`, `T1 in K`, `T1, K` and `T1_K` all give ("T1", "K")."""
    text = unicodedata.normalize("NFKC", heading)
    brackets = [] if len(text) > _LONGEST else [b for b in _BRACKETS.finditer(text) if b.start()]
    for found in reversed(brackets):
        if is_common_unit(_inside(found)) and (found.end() == len(text) or len(brackets) == 1):
            return (text[: found.start()].rstrip(" _/,") + text[found.end() :]), _inside(found)
    if not brackets or brackets[-1].end() < len(text):
        return _split_at_end(heading)
    if re.fullmatch(r"[\d,]+", _inside(brackets[-1])):  # an index, as in `Temp(1)`
        return heading, ""
    before, remark = text[: brackets[-1].start()].rstrip(" _/"), _inside(brackets[-1])
    name, unit = split_heading(before)
    if _SERIAL_NUMBERS.search(remark):
        return " ".join([name, *_LABEL.findall(remark)]), unit
    if is_common_unit(unit) and (len(brackets) > 1 or "°" in unit):
        return f"{name} {remark}".strip(), unit
    return (before, remark) if before else (heading, "")


def _inside(brackets: re.Match[str]) -> str:
    return (brackets[1] or brackets[2] or "").strip()


def _split_at_end(heading: str) -> tuple[str, str]:
    if len(heading) > _LONGEST:
        return heading, ""
    if found := _RATIO_AT_END.fullmatch(heading):
        name, above, below = found.groups()
        is_least = is_temperature(above) and "_per_" not in heading  # as in `T_degC_min`
        if is_common_unit(f"{above}/{below}") and not is_least:
            return name, f"{above}/{below}"
    if found := _UNIT_AT_END.fullmatch(heading):
        name, unit = found.groups()
        is_set_apart = heading == f"{name}, {unit}" and unit in ("C", "F", "W")
        is_gauged = has_no_fixed_size(unit) and unit not in ("pH", "AU")
        if _is_unit_after(name, unit) or is_set_apart or is_gauged or unit in _UNIT_LETTERS:
            return name, unit
    if (found := _CLOCK_WITH_UNIT.fullmatch(heading)) and seconds_in(found[2]):
        return found[1], found[2].lower()
    if found := _CAMEL_CASE.fullmatch(heading):
        name, unit = found[1], found[2].lower()  # its capital only marks the word
        if _is_unit_after(name, unit) and unit != "min":
            return name, unit
    return heading, ""


def _is_unit_after(name: str, unit: str) -> bool:
    is_name = unit in _ALSO_NAMES or (canonical(unit) in ("rad", "deg") and _HEAT.fullmatch(name))
    is_numbered = re.fullmatch(r"(?![cm]m[23]$)\w+-?\d", unit)  # `Pump A2` is not square amperes
    is_initials = unit.lower() in _ONLY_AS_SPELT and unit != canonical(unit)
    return len(unit) > 1 and is_common_unit(unit) and not (is_name or is_numbered or is_initials)


def may_be_subscript(heading: str, unit: str) -> bool:
    """Whether what was taken for its unit may be part of the name, as in `T_h` and `T_min`."""
    return unit in (*_UNIT_LETTERS, "min") and heading.endswith((f"_{unit}", f" {unit}"))


def bare_unit(cell: str) -> str | None:
    """The unit, if that is all that the cell holds."""
    if len(cell) <= _LONGEST and (found := _BRACKETS.fullmatch(cell)):
        return _inside(found)
    if cell.lower() in ("", "-", "1", "n/a"):
        return ""
    is_numbered = re.search(r"\d$", cell) and "/" not in cell  # `h1` and `V2` are names
    return cell if is_common_unit(cell) and not is_numbered else None


def names_time(name: str, unit: str = "") -> bool:
    """Whether it can hardly be anything but the log's clock."""
    if name == "T":  # a temperature, unless its unit says otherwise
        return seconds_in(unit) is not None
    # `millis` and `seconds` are times, but a bare `h` or `min` is not.
    is_unit_in_words = len(name) > 2 and canonical(name) in ("s", "ms", "us")
    return name == "t" or is_unit_in_words or bool(_TIME.fullmatch(fold_name(name)))


def hints_at_time(name: str, unit: str = "") -> bool:
    """Whether it may be a clock, as `Test Time` and `ms` may. Its numbers must show that."""
    is_unit = len(name) > 1 and name != "min" and seconds_in(name) is not None
    has_word = _TIME_WORD.search(name.lower()) and not re.fullmatch(r"T\d+", name)
    return is_unit or seconds_in(unit) is not None or bool(has_word and not is_common_unit(unit))


def zone_in(heading: str) -> int:
    """Seconds ahead of UTC, as in `Date Time, GMT-05:00`."""
    found = _ZONE.search(heading)
    if not found:
        named = re.search(rf"\b({'|'.join(ZONES)})\b", heading)
        return ZONES[named[0]] * 3600 if named else 0
    offset = int(found[2]) * 3600 + int(found[3] or 0) * 60
    return offset if found[1] == "+" else -offset
