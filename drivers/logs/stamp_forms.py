"""The ways in which loggers write a date and a time, and one form for the unusual ones."""

import re
from collections.abc import Callable

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
ZONES = {"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9}
ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
"""Hours ahead of UTC. Names with several meanings, such as CST and IST, are left out."""

_LONGEST = 60  # characters
_MONTH = f"(?i:{'|'.join(MONTHS)})[A-Za-z]*"
_DATE = (
    r"(?:[A-Za-z]{3,9},? )??"  # a weekday
    rf"(?P<first>\d{{1,4}}|{_MONTH})[-./ ] ?"
    rf"(?P<middle>\d{{1,2}}|{_MONTH})(?:[-./ ]|[.,] )"
    r"(?P<last>\d{1,4})"
)
_TIME_OF_DAY = (
    r"(?P<hour>\d{1,4}):(?P<minute>\d\d?(?=:\d)|\d\d)(?::(?P<second>\d\d?))?"
    r"(?:[.,](?P<decimals>\d+))?"
    r"\s?(?P<am_pm>[AaPp]\.?[Mm]\.?)?"
    rf"\s?(?P<zone>Z|UTC|GMT|{'|'.join(ZONES)}|(?:UTC|GMT)?"
    r"(?P<zone_sign>[-+])(?P<zone_hours>\d\d)(?::?(?P<zone_minutes>\d\d))?(?: [A-Z]{3,4})?)?"
)
TIME_STAMP = re.compile(rf"(?:{_DATE}(?:[-T_ ]|,? +(?:- )?|$))?(?:{_TIME_OF_DAY})?", re.ASCII)


def _duration(found: re.Match[str]) -> str:
    days, hours, minutes = (int(part or 0) for part in found.groups()[:3])
    return f"{24 * days + hours}:{minutes:02}:{found[4] or 0}"


_UNUSUAL: dict[str, str | Callable[[re.Match[str]], str]] = {
    # 2024-03-02-12-01-02, as in a file's name
    r"(\d{1,4})[-./_](\d\d?)[-./_](\d{1,4})[-_T ](\d\d?)[-._](\d\d)[-._](\d\d)(?:[-._,](\d+))?": (
        r"\1-\2-\3 \4:\5:\6.\g<7>0"
    ),
    # 20240302T120102
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)[-_T ]?([0-2]\d):?([0-5]\d):?([0-5]\d)(\.\d+)?Z?": (
        r"\1-\2-\3 \4:\5:\6\7"
    ),
    # 12:01:02 02/03/2024
    r"(\d\d?:\d\d[\d:.]*(?: ?[AP]M)?),? +(\d{1,4}[-./]\w{1,3}[-./]\d{1,4})": r"\2 \1",
    # 09:15:00:062
    r"(.*\d:\d\d:\d\d):(\d{3,9})( ?[AP]M)?": r"\1.\2\3",
    # Sat Mar  2 12:01:02 2024
    r"(?:[A-Za-z]{3} )?([A-Za-z]{3}) +(\d\d?) (\d\d?:[\d:.]+(?: [A-Z]{3,4})?) (\d{4})": (
        r"\1 \2 \4 \3"
    ),
    # 2024年3月2日 12:01:02
    r"(\d{4})年(\d\d?)月(\d\d?)日 ?(.*)": r"\1-\2-\3 \4",
    # 0h 1m30s
    r"(?=\d+ ?[dhm])(?:(\d{1,2}) ?d ?)?(?:(\d{1,4}) ?h ?)?(?:(\d\d?) ?m(?:in)? ?)?([\d.]+) ?s": (
        _duration
    ),
    # 1 day, 2:03:04
    r"(\d{1,2})(?: days?,? |d ?| )(\d\d?):(\d\d):(\d\d(?:\.\d+)?)": _duration,
}
_REWRITES = [(re.compile(form, re.ASCII), usual) for form, usual in _UNUSUAL.items()]


def in_usual_form(text: str) -> str:
    """As TIME_STAMP reads it. Any other text stays as it is."""
    if len(text) <= _LONGEST:
        for form, usual in _REWRITES:
            if found := form.fullmatch(text):
                return (found.expand(usual) if isinstance(usual, str) else usual(found)).strip()
    return text


def stamp_parts(text: str) -> re.Match[str] | None:
    if not 0 < len(text) <= _LONGEST:
        return None
    return TIME_STAMP.fullmatch(text) or TIME_STAMP.fullmatch(in_usual_form(text))
