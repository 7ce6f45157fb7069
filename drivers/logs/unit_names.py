"""How labs spell units. This only recognises them; their sizes are pint's, in `units`."""

import re
import unicodedata
from functools import lru_cache
from itertools import islice, product

Factors = tuple[tuple[str, float], ...]
"""Symbols with their powers."""

# What is taken for a unit where a name could stand as well, as in `heat_mW` or a row of units.
_COMMON = """
    K degC degF  ns us ms s min h d  um mm cm m km  uL mL L  mg g kg  mmol mol kmol  % ppm ppb
    uV mV V kV  nA uA mA A kA  mAh Ah  uW mW W kW MW  J kJ MJ Wh kWh  ohm kohm  uS mS
    mPa Pa hPa kPa MPa mbar bar psi atm torr mmHg inHg  N kN  Hz kHz rpm rad deg
"""
_SYMBOLS = _COMMON.split()
_OTHER_SPELLINGS = {
    "K": "kelvin °k degk",
    "degC": "c °c oc *c celsius gradc degreesc degreec deg_c deg.c degreescelsius °celsius",
    "degF": "f °f of *f fahrenheit degreesf degreef deg_f deg.f degreesfahrenheit",
    "s": "sec secs second seconds",
    "ms": "msec millis millitm millisecond milliseconds",
    "us": "usec micros microseconds",
    "ns": "nsec nsecs nanosec nanoseconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "V": "volt volts vdc",
    "A": "amp amps",
    "W": "watt watts",
    "%": "pct percent %rh %do %sat",
    "deg": "° degree degrees",
    "bar": "bara",
    "psi": "psia",
    "N m": "nm",
    "rpm": "u/min",
    "mL/min": "ml/min",
    "L/h": "lph",
    "m3/h": "m3h",
    "L/min": "lpm",
    "gal/min": "gpm",
    "ft3/min": "cfm",
}
# Where two symbols differ by case alone, the first is meant by one that has lost its case.
_BY_LOWER_CASE = {symbol.lower(): symbol for symbol in reversed(_SYMBOLS)} | {
    word: symbol for symbol, words in _OTHER_SPELLINGS.items() for word in words.split()
}
# What else these may mean. The dimension decides; if it cannot, the user must.
_MEANINGS = {
    "C": ("degC", "coulomb"),
    "F": ("degF", "farad"),
    "S": ("s", "siemens"),
    "M": ("m", "molar"),
    "H": ("h", "henry"),
    "g": ("g", "standard_gravity"),
    "G": ("g", "standard_gravity", "gauss"),
    "ton": ("tonne", "short_ton"),
    "nm": ("nm",),
    "mpa": ("mPa", "MPa"),
    "mj": ("mJ", "MJ"),
    "Mpa": ("MPa",),
    "MPA": ("MPa",),
    "Mw": ("MW", "mW"),
    **{f"M{base}": (f"M{base}", f"m{base}") for base in ("V", "A", "L", "l", "m", "g", "bar")},
}
# Gauge pressures and standard volumes have no fixed size, and to pint `pH` is picohenries.
_NO_FIXED_SIZE = re.compile(r"(?i:(psi|m?bar|[km]?pa) ?(g|\(g\))|slp?m|sccm)|N(m3|[lL])/\w+|pH|AU")
_HAS_KEPT_ITS_CASE = re.compile(r"[pnum][A-Z][a-z]?")  # `mJ` is never `MJ`, nor `nM` `Nm`
_DAMAGED_DEGREE = re.compile(r"^(Â°|[˚?\ufffdø¡]{1,3})(?= ?[CF]\b)")  # by a wrong encoding
_FACTOR = re.compile(
    r"((?:mm|cm|in)H2O|(?:[^\W\d]|[°%])+)(?:\^?(-?(?:[1-9](?:\.\d)?|0\.[1-9])))?[ *·⋅.]*"
)
_LONGEST = 40  # characters
_MOST_READINGS = 16
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
"""Nearly every log has a clock, and should not wait for pint to load."""


@lru_cache(maxsize=1024)
def readings(unit: str) -> tuple[Factors, ...]:
    """What the text may mean, the likeliest first; none if it is not built like a unit."""
    text = _DAMAGED_DEGREE.sub("°", unit[: _LONGEST + 1].strip()).replace("Ohm", "ohm")
    text = unicodedata.normalize("NFKC", text)
    if has_no_fixed_size(text):
        return ()
    for written, plain in (("μ", "u"), ("Ω", "ohm"), ("\u2212", "-"), ("**", "^"), ("° ", "°")):
        text = text.replace(written, plain)
    if text not in _MEANINGS and text not in _SYMBOLS:
        joined = text.replace(" ", "")
        is_product = len(parts := text.split()) > 1 and set(parts) <= set(_SYMBOLS) - {"deg"}
        if not (is_product or joined in _MEANINGS or _HAS_KEPT_ITS_CASE.fullmatch(joined)):
            text = _BY_LOWER_CASE.get(joined.lower(), text)
    factors = _factors(text) if 0 < len(text) <= _LONGEST else None
    if factors is None:
        return ()
    choices = [[(meaning, power) for meaning in _meanings(symbol)] for symbol, power in factors]
    return tuple(islice(product(*choices), _MOST_READINGS))


def has_no_fixed_size(unit: str) -> bool:
    return bool(_NO_FIXED_SIZE.fullmatch(unit))


def is_common_unit(text: str) -> bool:
    common = (*_SYMBOLS, "gal", "ft")
    return any(found and all(symbol in common for symbol, _ in found) for found in readings(text))


def canonical(unit: str) -> str | None:
    """Our spelling of a unit that is one common symbol."""
    for found in readings(unit):
        if len(found) == 1 and found[0][1] == 1 and found[0][0] in _SYMBOLS:
            return found[0][0]
    return None


def seconds_in(unit: str) -> float | None:
    """None unless it is a unit of time. No clock counts in siemens, so case is ignored."""
    return SECONDS.get(canonical(unit.lower()) or "")


def is_temperature(unit: str) -> bool:
    return canonical(unit) in ("K", "degC", "degF")


def _factors(text: str) -> list[tuple[str, float]] | None:
    """All that follows a slash divides, as in `W/m2 K`."""
    is_nested = re.search(r"[^\s/(]\(|/.*\([^)]*/|\)\^?-?\d|/[^(]*\*", text)
    if is_nested:
        return None
    factors = []
    for place, part in enumerate(re.sub("[()]", " ", text).split("/")):
        symbols = part.strip()
        if symbols == "1" or (not symbols and place == 0):
            continue
        if not symbols or _FACTOR.sub("", symbols):
            return None
        sign = -1 if place else 1
        factors += [(name, sign * float(power or 1)) for name, power in _FACTOR.findall(symbols)]
    return factors


def _meanings(symbol: str) -> tuple[str, ...]:
    if symbol in _MEANINGS or symbol in _SYMBOLS:
        return _MEANINGS.get(symbol, (symbol,))
    respelt = _BY_LOWER_CASE.get(symbol.lower(), symbol)
    if _HAS_KEPT_ITS_CASE.fullmatch(symbol) and respelt != symbol:
        return (symbol, respelt) if respelt[0] == symbol[0] else (symbol,)
    return (respelt,)
