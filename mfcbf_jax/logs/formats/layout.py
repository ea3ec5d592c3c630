"""Finding the header and the first data row among titles, comments and rows of units."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from mfcbf_jax.logs.formats.cells import is_missing, is_text, is_value
from mfcbf_jax.logs.formats.table import NotALog, check_size
from mfcbf_jax.logs.names import meaning
from mfcbf_jax.logs.units import is_unit

COMMENT = r"^(?:#+|%+|//|```)"
SPREADSHEET_ERROR = r"^#(?:N/A|DIV/0|VALUE|REF|NUM|NAME|NULL)"
Row = Sequence[str]


@dataclass(frozen=True)
class Layout:
    names: list[str]
    start: int  # the first row of data
    fewest: int  # cells in a whole row; fewer than the names if the last columns are often left off
    remarks: str


def find_layout(name: str, rows: Sequence[Row], readings: Callable[[int], Iterable[Row]]) -> Layout:
    """`readings(k)` gives the ways to split row k if it is a header, which may have its own separator."""
    body = [row for row in rows[-200:] if not _is_comment(row) and any(map(is_value, row))]
    if not body:
        raise NotALog(f"{name} holds no rows of numbers.")
    count = max(Counter(map(len, body)).items(), key=lambda item: item[::-1])[0]
    check_size(name, columns=count)
    longest = max(len(_trimmed(row)) for row in body)
    body = [row for row in body if len(row) == count]
    used = max(len(_trimmed(row)) for row in body)
    numeric = [j for j in range(count) if sum(is_value(row[j]) - is_text(row[j]) for row in body[-20:]) >= 0]

    def is_data(row: Row) -> bool:
        cells = [row[j] for j in numeric if j < len(row)]
        return (
            len(row) >= used and not _is_comment(row) and sum(map(is_value, cells)) > sum(map(is_text, cells))
        )

    first = next((k for k, row in enumerate(rows) if is_data(row)), None)
    if first is None:
        raise NotALog(f"{name} holds no rows of numbers.")

    def fitted(cells: Row) -> list[str] | None:
        names = list(_trimmed(cells))
        if 2 * sum(map(is_text, names)) < used:
            return None
        if len(names) == used - 1 == len(cells) and _counts_rows([row[0] for row in body]):
            return ["", *names]  # R and pandas give the index no cell in the header
        if used <= len(names) <= max(count, longest) or len(names) < used <= len(cells) <= count:
            return names + [""] * (used - len(names))
        return None

    # Export details above the header can look like data, so look a little past the first such row.
    headers = {
        k: names
        for k in range(max(0, first - 100), min(len(rows), first + 10))
        if not is_data(rows[k]) and (names := next(filter(None, map(fitted, readings(k))), None))
    }
    known = {k: sum(meaning(cell).role is not None for cell in names) for k, names in headers.items()}
    above = [k for k in headers if k < first and not _are_units(headers[k])]
    top = max(known, key=lambda k: known[k]) if any(n > 1 for n in known.values()) else max(above, default=-1)

    if top < 0:
        names, start = [""] * used, first
        while start and any(rows[start - 1]) and not any(map(is_text, rows[start - 1])):
            start -= 1
        numbered = [cell for cell in rows[start] if cell]
        if len(numbered) > 2 and numbered == [str(j) for j in range(len(numbered))]:
            start += 1  # the header that pandas gives a bare matrix
    else:
        names = _with_neighbours(headers[top], top, len(rows), readings)
        later = (k for k in range(top + 1, len(rows)) if _holds_data(rows[k]))
        start = next(later, len(rows))
    remarks = "\n".join(" ".join(row) for k, row in enumerate(rows[:start]) if k != top)
    return Layout(names, start, min(count, len(names)), remarks)


def _with_neighbours(
    names: list[str], top: int, rows: int, readings: Callable[[int], Iterable[Row]]
) -> list[str]:
    """Add the row of units next to the header, and the groups above it if the names alone repeat."""

    def near(step: int) -> list[Row]:
        found = (k for k in (top + step, top + 2 * step) if 0 <= k < rows and any(map(any, readings(k))))
        k = next(found, None)
        return (
            [] if k is None else [row for row in readings(k) if len(_trimmed(row)) <= len(names) <= len(row)]
        )

    if units := next((row for row in near(1) + near(-1) if _are_units(row)), None):
        bare = [unit.strip("[]() ") for unit in units]
        names = [name if is_missing(u) else f"{name} [{u}]" for name, u in zip(names, bare, strict=False)]
    named = [name for name in names if name]
    if len(set(named)) < len(named) and (groups := next(iter(near(-1)), None)):
        group, merged = "", []
        for cell, name in zip(groups, names, strict=False):
            group = cell or group  # a merged cell has its text in the first column only
            merged.append(f"{group} {name}".strip())
        return merged
    return names


def _are_units(row: Row) -> bool:
    cells = [cell for cell in row if not is_missing(cell)]
    units = sum(is_unit(cell) or cell[0] in "[(" for cell in cells)
    return bool(cells) and 2 * units >= len(cells) and not any(map(is_value, cells))


def _holds_data(row: Row) -> bool:
    return not _is_comment(row) and any(is_value(cell) or cell.lower() == "nan" for cell in row)


def _is_comment(row: Row) -> bool:
    return bool(row and re.match(COMMENT, row[0]) and not re.match(SPREADSHEET_ERROR, row[0]))


def _trimmed(row: Row) -> Row:
    return row[: max((k + 1 for k, cell in enumerate(row) if cell), default=0)]


def _counts_rows(cells: Sequence[str]) -> bool:
    return all(map(str.isdecimal, cells)) and int(cells[-1]) - int(cells[0]) == len(cells) - 1
