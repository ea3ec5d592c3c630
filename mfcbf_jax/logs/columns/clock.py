"""A time column, in seconds. A unit that neither the name nor the values settle is asked for."""

import re
from datetime import datetime

import numpy as np
import polars as pl

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.units import SECONDS

_SLOWEST, _FASTEST = 0.5, 2e-5  # the periods, in seconds, that a velocity log can plausibly have
_STAMP = (
    r"^(?:(?<date>.*?)[ T/_,-]+)??(?:(?<hour>\d{1,2}):)?(?<minute>\d{1,2}):(?<second>\d\d)"
    r"(?:[.,:](?<fraction>\d+))? ?(?<half>[AaPp][Mm])? ?(?:Z|[A-Z]{3,4})? ?"
    r"(?:(?<sign>[-+])(?<zone>\d\d):?(?<zone_minute>\d\d)?)?$"
)
_DATES: tuple[str, ...] = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%Y%m%d")
_DATES += ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%a %d %b %Y")


def to_seconds(values: pl.Series, label: str, unit: str | None, certain: bool) -> tuple[np.ndarray, str]:
    """The seconds, and how they were read. `certain`: the unit is the user's own."""
    if (
        values.dtype == pl.String
        and (numbers := values.cast(pl.Float64, strict=False)).count() > len(values) / 2
    ):
        values = numbers
    if values.dtype == pl.String:
        return _written_times(values, label), "as dates or clock times"
    if values.dtype.is_temporal():
        kind = pl.Duration("ns") if values.dtype in (pl.Duration, pl.Time) else pl.Datetime("ns")
        return as_floats(values.cast(kind).to_physical()) / 1e9, "as dates or clock times"
    numbers_ = as_floats(values)
    steps = np.abs(np.diff(numbers_[np.isfinite(numbers_)][:200_000]))
    if not steps.any():
        raise InputError(
            f"The time ({label}) never changes. Choose another with columns.time=, or give rate_hz=."
        )
    step, how = float(np.median(steps[steps > 0])), ""
    if unit is None:
        unit, how = _likely_unit(float(np.nanmedian(numbers_[:200_000])), step, label)
    elif not certain and not _FASTEST / 20 <= step * SECONDS[unit] <= 20 * _SLOWEST:
        raise InputError(
            f"By its name {label} is in {unit}, which puts the rows {step * SECONDS[unit]:.3g} s apart. "
            "Give its unit: units.time=s, ms, us or ns."
        )
    # Dividing by a whole number is exact where multiplying by 1e-3 is not.
    seconds = numbers_ * SECONDS[unit] if SECONDS[unit] >= 1 else numbers_ / round(1 / SECONDS[unit])
    return seconds, f"in {unit}{how}"


def as_floats(values: pl.Series) -> np.ndarray:
    """NaN wherever there is no finite number."""
    numbers = values.cast(pl.Float64, strict=False).to_numpy()
    return np.where(np.isinf(numbers), np.nan, numbers) if np.isinf(numbers).any() else numbers


def is_fraction(seconds: pl.Series, fraction: pl.Series) -> bool:
    """Whether these are whole seconds, and a count that starts again with each of them."""
    whole, part = as_floats(seconds), as_floats(fraction)
    whole, part = (x[np.isfinite(whole + part)] for x in (whole, part))
    if len(whole) < 2 or (whole % 1).any() or (part % 1).any() or not 0 <= part.min() <= part.max() < 1e9:
        return False
    next_second, falls = np.diff(whole) != 0, np.diff(part) < 0
    return bool(next_second.mean() < 0.6 and np.diff(part).any() and np.mean(next_second == falls) > 0.95)


def _likely_unit(typical: float, step: float, label: str) -> tuple[str, str]:
    fitting = [
        unit for unit in ("s", "ms", "us", "ns", "days") if _FASTEST <= step * SECONDS[unit] <= _SLOWEST
    ]
    for unit in fitting:
        if unit != "days" and 9e8 < typical * SECONDS[unit] < 4e9:
            return unit, " (since 1970, by its size)"
    if "s" in fitting and step < 0.24:  # 0.25 and 0.5 are more likely milliseconds
        return "s", ""
    offered = dict.fromkeys([*fitting, "s"] if step <= 2 or not fitting else fitting)
    ways = [f"units.time={unit} ({1 / (step * SECONDS[unit]):.4g} Hz)" for unit in offered]
    raise InputError(
        f"The time ({label}) rises by {step:.6g} a row, and its name gives no unit. Give "
        f"{' or '.join(ways)}. If it only counts the rows, or is coarser than they are, give rate_hz=."
    )


def _written_times(text: pl.Series, label: str) -> np.ndarray:
    parts = text.str.strip_chars().str.extract_groups(_STAMP).struct.unnest()
    if parts["second"].count() <= (text != "").sum() / 2:
        example = next(iter(text.drop_nulls()), "")
        raise InputError(
            f"The time ({label}) holds {example[:40]!r}, which is no number, date or time of day. "
            "Choose another with columns.time=, or give rate_hz=."
        )

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Float64).fill_null(0)

    half = pl.col("half").str.to_lowercase()
    hour = pl.when(half.is_null()).then(number("hour")).otherwise(number("hour") % 12 + 12 * (half == "pm"))
    zone = pl.when(pl.col("sign") == "-").then(-60).otherwise(60) * (
        60 * number("zone") + number("zone_minute")
    )
    fraction = ("0." + pl.col("fraction")).cast(pl.Float64).fill_null(0)
    whole = 3600 * hour + 60 * number("minute") + pl.col("second").cast(pl.Float64) - zone
    seconds = as_floats(parts.select(whole + fraction).to_series())
    if parts["date"].count():
        days = _days(parts["date"].drop_nulls().unique(maintain_order=True).head(1000).to_list(), label)
        return seconds + 86400 * as_floats(parts["date"].replace_strict(days, default=None))
    lap = 86400 if parts["hour"].count() else 3600  # midnight, or the hour that mm:ss leaves out
    return seconds + lap * np.cumsum(np.diff(seconds, prepend=np.nan) < -0.99 * lap)


def _days(dates: list[str], label: str) -> dict[str, int]:
    """Only differences matter, so of day-first and month-first the one with the shorter log wins."""
    if all(re.fullmatch(r"\d+ days?", date) for date in dates):
        return {date: int(date.split()[0]) for date in dates}
    readings = []
    for pattern in _DATES:
        days = {}
        for date in dates:
            try:
                day = datetime.strptime(" ".join(re.findall(r"[^\W_]+", date)), pattern)
            except ValueError:
                continue
            days[date] = day.toordinal() - datetime(1970, 1, 1).toordinal()
        if days:
            readings.append(days)
    if not readings:
        raise InputError(f"{label} has the date {dates[0][:40]!r}. Write dates as 2024-01-31.")
    return min(readings, key=lambda days: (-len(days), max(days.values()) - min(days.values())))
