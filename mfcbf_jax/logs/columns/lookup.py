"""The columns of a recording's tables, found by number, name or pattern, and listed for the user."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import groupby

from mfcbf_jax.logs.formats.table import NotALog, Table, listed
from mfcbf_jax.logs.names import INDEXED, Meaning, meaning
from mfcbf_jax.logs.units import words


@dataclass(frozen=True, eq=False)
class Column:
    table: Table
    index: int  # in its table
    number: int  # counted on through all the tables
    meaning: Meaning
    array: str = ""  # the name without the joint
    superseded: bool = False  # an array's slot, where the joints' names are known

    @property
    def name(self) -> str:
        return self.table.columns[self.index]

    @property
    def label(self) -> str:
        return self.name or f"column {self.number}"


def catalogue(tables: Sequence[Table]) -> list[Column]:
    """The files' own columns first, so that their numbers are those that a user counts."""
    places = [(table, k) for table in tables for k in range(len(table.columns))]
    places.sort(key=lambda place: place[1] in place[0].followed)
    named = {
        (table, _array(table.columns[first])) for table in tables for first, _ in table.followed.values()
    }
    columns = []
    for number, (table, k) in enumerate(places):
        first, joint = table.followed.get(k, (k, None))
        told, array = meaning(table.columns[first], table.topic), _array(table.columns[first])
        told = table.meanings.get(k, told)
        told = told if joint is None else replace(told, joint=joint)
        columns.append(Column(table, k, number, told, array, joint is None and (table, array) in named))
    return columns


def select(option: str, items: Sequence[int | str], columns: Sequence[Column]) -> tuple[list[Column], bool]:
    """The columns that `items` name, and whether the user gave their order."""
    chosen, ordered = [], True
    for item in map(str, items):
        whole = _by_name(option, item, columns) if "," in item else []
        for part in [item] if whole else re.sub(r"^\[(.*)\]$", r"\1", item).split(","):
            if (found := _by_number(option, part.strip(), columns)) is None:
                found = _by_name(option, part.strip(), columns)
                ordered &= len(found) == 1 or len(items) > 1
            if not found:
                raise NotALog(f"{option}: there is no column {part}.")
            chosen += found
    return chosen, ordered


def _by_number(option: str, item: str, columns: Sequence[Column]) -> list[Column] | None:
    if not (span := re.fullmatch(r"(\d{1,9})|(\d{0,9}):(\d{0,9})", item)):
        return None
    numbered = {column.number: column for column in columns}
    first = int(span[1] or span[2] or 0)
    stop = first + 1 if span[1] else int(span[3] or max(numbered) + 1)
    if first >= stop or first not in numbered or stop - 1 not in numbered:
        raise NotALog(
            f"{option}={item} is not within the columns {min(numbered)} to {max(numbered)}. "
            "Numbers start at 0, and a:b leaves out b."
        )
    return [numbered[k] for k in range(first, stop) if k in numbered]


def _by_name(option: str, item: str, columns: Sequence[Column]) -> list[Column]:
    def fits(name: str) -> bool:
        return words(name) == wanted or words(re.sub(r" ?[\[(]\D*[\])]", "", name)) == wanted

    def ends(name: str) -> bool:
        return name.lower().endswith((f"/{item.lower()}", f".{item.lower()}"))

    if not (wanted := words(item)):
        return []
    current = [column for column in columns if not column.superseded]
    if "*" in item:
        pattern = item.lower().replace("[", "[[]")
        return [
            c for c in current if any(fnmatchcase(c.name.lower(), p) for p in (pattern, f"*[./]{pattern}"))
        ]
    for several, pool, test in (
        (False, columns, lambda c: c.name == item),
        (False, columns, lambda c: fits(c.name)),
        (False, columns, lambda c: ends(c.name)),
        (True, current, lambda c: fits(c.array) or ends(c.array)),
        (True, current, lambda c: c.table.topic == item and c.meaning.role in ("command", "velocity")),
    ):
        if found := [column for column in pool if test(column)]:
            if len({(c.table, c.meaning.family) if several else c for c in found}) > 1:
                raise NotALog(f"{option}={item} fits several columns. Give their numbers.")
            return found
    return []


def _array(name: str) -> str:
    indexed = INDEXED.fullmatch(re.sub(r" ?[\[(]\D*[\])]$", "", name))
    return indexed[1] if indexed else name


def summary(columns: Sequence[Column]) -> str:
    """`cmd_0 … cmd_5`, or `columns 1:7`."""
    if not any(column.name for column in columns):
        return f"column{'s' * (len(columns) > 1)} {override(columns)}"
    numbers = [column.number for column in columns]
    if len(columns) > 2 and len({c.array for c in columns}) == 1 and numbers == sorted(numbers):
        return f"{columns[0].label} … {columns[-1].label}"
    return listed([column.label for column in columns], 12)


def override(columns: Sequence[Column]) -> str:
    """What to type for these columns. Numbers need no quoting, whatever the names hold."""
    numbers = [column.number for column in columns]
    if len(numbers) > 1 and numbers == list(range(numbers[0], numbers[-1] + 1)):
        return f"{numbers[0]}:{numbers[-1] + 1}"
    return str(numbers[0]) if len(numbers) == 1 else f"[{','.join(map(str, numbers))}]"


def listing(columns: Sequence[Column]) -> str:
    lines = []
    for table in dict.fromkeys(column.table for column in columns):
        own = [column for column in columns if column.table is table]
        if not any(column.name for column in own):
            lines.append(f"{table.name} has no header. Its columns are {override(own)}.")
            continue
        runs = [list(run) for _, run in groupby(own, lambda column: column.array)]
        rows = [f"  {override(run):>7}  {summary(run) if run[0].name else '(no name)'}" for run in runs]
        lines += [f"The columns of {table.name}:", listed(rows, 80, "\n")]
    return "\n".join(lines[:40])
