"""What every file format is turned into: named columns, loaded when they are asked for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.names import Meaning

MAX_ROWS = 20_000_000  # eleven hours at 500 Hz
MAX_COLUMNS = 20_000
MAX_JOINTS = 64
MAX_TEXT_BYTES = 16 << 30  # streamed
MAX_UNPACKED_BYTES = 4 << 30  # formats that are loaded whole
LINE = -1  # the key under which `load` gives each row's line in the file, where there are lines


class NotALog(InputError):
    """This file is no recording by itself. In a folder, it is passed over."""


@dataclass
class Notes:
    understood: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def say(self, text: str) -> None:
        if text not in self.understood:
            self.understood.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    columns: list[str]  # "" where a column has no name
    load: Callable[[Sequence[int]], dict[int, pl.Series]]
    topic: str = ""  # for ROS data, whose field names alone do not tell a command from a measurement
    remarks: str = ""  # the text above the header
    # Columns added by following one joint's name through an array: (the array's first column, the joint).
    followed: dict[int, tuple[int, str]] = field(default_factory=dict)
    meanings: dict[int, Meaning] = field(default_factory=dict)  # where the format says more than the names
    rate: float | None = None  # rows a second, where the format says


def frame_table(name: str, series: Sequence[pl.Series], topic: str = "") -> Table:
    """A table of data that is already in memory."""
    flat = [column for one in series for column in flattened(one)]
    check_size(name, rows=max(map(len, flat), default=0), columns=len(flat))
    return Table(name, [column.name for column in flat], lambda wanted: {k: flat[k] for k in wanted}, topic)


def flattened(series: pl.Series) -> Iterator[pl.Series]:
    """The scalar columns of a series of lists or structs, named `name[0]` and `name.field`."""
    if isinstance(series.dtype, pl.Array):
        series = series.arr.to_list()
    if isinstance(series.dtype, pl.Struct):
        for part in series.struct.unnest():
            yield from flattened(part.alias(f"{series.name}.{part.name}"))
    elif isinstance(series.dtype, pl.List):
        width = series.list.len().to_frame().max().item() or 0
        for k in range(width if width <= MAX_JOINTS else 0):
            yield from flattened(series.list.get(k, null_on_oob=True).alias(f"{series.name}[{k}]"))
    else:
        yield series


def check_size(name: str, *, rows: float = 0, columns: int = 0, text: int = 0, unpacked: int = 0) -> None:
    for size, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (text, MAX_TEXT_BYTES, "bytes"),
        (unpacked, MAX_UNPACKED_BYTES, "bytes once unpacked"),
    ):
        if size > limit:
            raise InputError(
                f"{name} has more than {limit:,} {what}, which is the limit. "
                "Save a part of it: a few minutes of time, command and velocity are enough."
            )


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(items: Sequence[object], most: int = 8, separator: str = ", ") -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return separator.join(str(item)[:200] for item in items[:most]) + more
