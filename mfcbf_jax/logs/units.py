"""Units of time and velocity, as column names and options spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from numbers import Real
from typing import Any

from mfcbf_jax.errors import InputError

MIXED = "SI"  # m/s on some axes and rad/s on others, as in a Twist
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86400.0}
# Each unit's size, and the SI unit that the size is in.
SPEEDS = {
    "rad/s": (1.0, "rad/s"),
    "deg/s": (math.pi / 180, "rad/s"),
    "rpm": (math.pi / 30, "rad/s"),
    "rev/s": (2 * math.pi, "rad/s"),
    "mrad/s": (1e-3, "rad/s"),
    "m/s": (1.0, "m/s"),
    "cm/s": (1e-2, "m/s"),
    "mm/s": (1e-3, "m/s"),
    "m/min": (1 / 60, "m/s"),
    "mm/min": (1e-3 / 60, "m/s"),
    "km/h": (1 / 3.6, "m/s"),
    MIXED: (1.0, MIXED),
}
UNKNOWN = "?"  # the name states a unit, and it is none of these

_SECOND = "(?:s|secs?|seconds?)"
_PER_SECOND = rf"(?: per | p | |p|per)?{_SECOND}"  # rad/s, rad_per_sec, radps, rad s-1
_ANGLE, _DEGREE = "rad(?:ians?)?", "(?:deg(?:rees?)?|grad)"
# Spellings, over a name's lower-case words joined by spaces. The first that fits counts.
_TIMES = {
    "ms": f"m ?{_SECOND}|milli ?{_SECOND}",
    "us": f"u ?{_SECOND}|micro ?{_SECOND}",
    "ns": f"n ?{_SECOND}|nano ?{_SECOND}",
    "s": _SECOND,
    "min": "min|minutes",
    "h": "h|hours",
    "days": "days",
}
_SPEEDS = {
    "rad/s": _ANGLE + _PER_SECOND,
    "deg/s": f"{_DEGREE}{_PER_SECOND}|dps",
    "rpm": "rpm|(?:r|u|revs?)(?: per)? min",
    "rev/s": f"(?:revs?|turns?){_PER_SECOND}",
    "mrad/s": "mrad" + _PER_SECOND,
    "m/s": rf"(?:m|meters?|metres?)(?: per | p | |p){_SECOND}",
    "cm/s": "cm" + _PER_SECOND,
    "mm/s": "mm" + _PER_SECOND,
    "m/min": "m(?: per)? min",
    "mm/min": "mm(?: per)? min",
    "km/h": "km(?: per)? h|kmh|kph",
    "si": "si",
}
_LENGTHS = {"rad": _ANGLE, "deg": _DEGREE, "mrad": "mrad", "mm": "mm", "cm": "cm", "m": "m$"}
_FOREIGN = (
    rf"(?:ticks?|counts?|cnts?|pulses?|steps|inc|in|ft|um)(?: per)? {_SECOND}|"
    "ticks?|counts?|cnts?|pulses|pwm|duty|percent|pct|rps|cps|pps|tps|ips|erpm|krpm|mph|hz|ms|volts?"
)


def words(text: str) -> list[str]:
    """`actualQd_3 [°/s]` is actual, qd, 3, deg, s."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("°", " deg ").replace("μ", "u")
    text = re.sub(r"(?<=[ ·⋅.*]s)\^?\{?[-−]1\b", "", text)  # the 1 of rad s-1 is no joint's number
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def _take(spellings: dict[str, str], text: str) -> tuple[str | None, str]:
    for unit, spelling in spellings.items():
        rest, found = re.subn(rf"\b(?:in )?(?:{spelling})\b", "", text, count=1)
        if found:
            return unit, " ".join(rest.split())
    return None, text


def take_time_unit(text: str) -> tuple[str | None, str]:
    """The unit among the words `text`, and the other words."""
    return _take(_TIMES, text)


def take_speed_unit(text: str) -> tuple[str | None, str]:
    """As take_time_unit. An angle or a length is returned as it is: `deg`, `mm`."""
    unit, rest = _take(_SPEEDS | _LENGTHS | {UNKNOWN: _FOREIGN}, text)
    return MIXED if unit == "si" else unit, rest


def is_unit(cell: str) -> bool:
    text = " ".join(words(cell))
    return any(unit and not rest for unit, rest in (take_time_unit(text), take_speed_unit(text)))


def time_option(value: object) -> str:
    unit, rest = take_time_unit(" ".join(words(str(value))))
    if unit is None or rest:
        raise InputError(f"units.time must be one of {', '.join(SECONDS)}, not {value}.")
    return unit


def speed_option(option: str, value: object) -> str:
    unit, rest = take_speed_unit(" ".join(words(str(value))))
    if unit not in SPEEDS or rest:
        raise InputError(f"{option} must be one of {', '.join(list(SPEEDS)[:-1])}, not {value}.")
    return unit


def position_option(option: str, value: object) -> str | tuple[float, ...]:
    """The speed of one such unit a second; or, given as numbers, its size in radians on each joint."""
    if isinstance(value, str):
        unit, rest = take_speed_unit(" ".join(words(f"{value}/s")))
        if unit in SPEEDS and not rest:
            return unit
    else:
        sizes: list[Any] = list(value) if isinstance(value, Iterable) else [value]
        if sizes and all(isinstance(x, Real) and x is not True and math.isfinite(x) and x for x in sizes):
            return tuple(map(float, sizes))
    raise InputError(
        f"{option} must be rad, deg, rev, m, cm or mm, or the radians in one unit (one number, or one for "
        f"each joint), not {value}."
    )
