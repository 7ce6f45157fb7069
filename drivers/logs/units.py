"""The units that logs commonly carry: recognising them in headings, and converting."""

import re
import unicodedata

_SIZES: dict[str, dict[str, float]] = {
    "temperature": {"K": 1, "degC": 1, "degF": 5 / 9},
    "time": {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400},
    "length": {"mm": 1e-3, "cm": 1e-2, "m": 1},
    "voltage": {"mV": 1e-3, "V": 1},
    "current": {"mA": 1e-3, "A": 1},
    "power": {"W": 1, "kW": 1e3},
    "pressure": {"Pa": 1, "mbar": 1e2, "kPa": 1e3, "bar": 1e5, "MPa": 1e6, "psi": 6894.757},
    "flow": {"mL/min": 1 / 6e7, "L/min": 1 / 6e4, "L/s": 1e-3, "m3/h": 1 / 3600, "m3/s": 1},
    "share": {"%": 1},
}
ZERO_CELSIUS = 273.15  # K
_ZEROS = {"degC": ZERO_CELSIUS, "degF": 459.67 * 5 / 9}
_SPELLINGS = {
    "K": "kelvin °k",
    "degC": "c °c oc celsius degreesc",
    "degF": "f °f fahrenheit",
    "s": "sec secs second seconds",
    "ms": "msec millis milliseconds",
    "us": "μs usec micros microseconds",
    "ns": "nanoseconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "V": "volt volts",
    "%": "pct percent",
}
_KIND_OF = {unit: kind for kind, units in _SIZES.items() for unit in units}
_CANONICAL = {unit.lower(): unit for unit in _KIND_OF} | {
    word: unit for unit, words in _SPELLINGS.items() for word in words.split()
}
# The look-behind tries a run of separators once, which keeps a long one from taking minutes.
_BRACKETED = re.compile(r"(.*?)(?<![\s_/])[\s_/]*+(?:\(([^()]*)\)|\[([^\[\]]*)\])")


def canonical(unit: str) -> str | None:
    """Our spelling of a unit, if we know it."""
    return _CANONICAL.get(unicodedata.normalize("NFKC", unit).replace(" ", "").lower())


def conversion(source: str, target: str) -> tuple[float, float] | None:
    """Factor and offset from one unit to another, if both are known and alike."""
    a, b = canonical(source), canonical(target)
    if a is None or b is None or _KIND_OF[a] != _KIND_OF[b]:
        return None
    sizes = _SIZES[_KIND_OF[a]]
    return sizes[a] / sizes[b], (_ZEROS.get(a, 0) - _ZEROS.get(b, 0)) / sizes[b]


def split_heading(heading: str) -> tuple[str, str]:
    """`T1 (K)`, `T1 [K]`, `T1/K`, `T1 in K` and `T1_K` all give ("T1", "K")."""
    found = _BRACKETED.fullmatch(unicodedata.normalize("NFKC", heading))
    if found and found[1]:
        return found[1], (found[2] or found[3] or "").strip()
    if found := re.fullmatch(r"(.+?)(?: in | ?/ ?|, |[ _])([^ _]{1,30})", heading):
        name, unit = found.groups()
        # `Tank A` and `C_a` are names, so few bare letters count as units.
        if unit in ("s", "K", "V", "m", "h", "%") or (len(unit) > 1 and canonical(unit)):
            return name, unit
    return heading, ""


def bare_unit(cell: str) -> str | None:
    """The unit, if that is all that the cell holds."""
    found = _BRACKETED.fullmatch(cell)
    if found and not found[1]:
        return (found[2] or found[3] or "").strip()
    if canonical(cell):
        return cell
    is_dimensionless = cell in ("", "-", "1")
    return "" if is_dimensionless else None
