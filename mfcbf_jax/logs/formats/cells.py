"""Text cells: which are numbers, dates or vectors, and their values."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.formats.table import MAX_JOINTS, Notes, counted

# "," also means that a point groups thousands. With "either", neither mark does.
DecimalMark = Literal[".", ",", "either"]

_GROUPING = "[ \u00a0\u202f\u2009'’]"
_NUMBER = re.compile(
    rf"[-+−]?(?:(?:\d{{1,3}}(?:(?:{_GROUPING}|[.,])\d{{3}})+|\d+)(?:[.,]\d*)?|[.,]\d+)"
    r"(?:[eEdD][-+−]?\d+)?(?: sec)?"
)
_CLOCK = re.compile(
    r"(?:[\w\-/., ]{0,30}[ T/_-])?\d{1,2}:\d\d(?::\d\d)?(?:[.,:]\d+)? ?[A-Z]{0,4}[-+\d:]{0,6}"
)
_MISSING = r"(?i)^(?:|-+|\?|[-+]?(?:nan|inf|infinity)|na|nat|n/a|<na>|none|null|#[a-z/0]+[!?]?|\[\]|\(\))$"
_WRAPPING = r"(?:np|numpy)\.\w+|array\('\w',|array|tensor|,? *dtype=[\w.]+|[\[\](){}']"
_ELEMENT = r"[^,;\s]+"
_GROUPED = r"^[-+]?[1-9]\d{0,2}(?:%s\d{3})+(?:%s\d*)?$"
_GROUPED_BY_COMMAS, _GROUPED_BY_POINTS = _GROUPED % (",", r"\."), _GROUPED % (r"\.", ",")


def is_missing(cell: str) -> bool:
    return bool(re.match(_MISSING, cell))


def is_value(cell: str) -> bool:
    """A number, a time or a bracketed vector of numbers."""
    if _NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell):
        return not (_CLOCK.fullmatch(cell) and re.search(r"\d,\d.*:", cell))
    return cell.endswith(("]", ")", "}")) and _is_numeric(_elements(cell))


def is_text(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell) or _is_numeric(_elements(cell)))


def _elements(cell: str) -> list[str]:
    """The parts of a vector; none if the cell is no vector. (0.5) is how accountants write -0.5."""
    if _NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell):
        return []
    parts = re.findall(_ELEMENT, re.sub(_WRAPPING, " ", cell))
    bracketed = cell.endswith(("]", "])", ",)")) or (cell.startswith("(") and len(parts) > 1)
    names = cell.startswith(("['", "('"))
    return parts if (bracketed and names) or (_is_numeric(parts) and (bracketed or len(parts) > 1)) else []


def _is_numeric(parts: Sequence[str]) -> bool:
    return bool(parts) and all(_NUMBER.fullmatch(part) or is_missing(part) for part in parts)


@dataclass(frozen=True)
class Field:
    """One column of the table: a cell of each row, or one element of it."""

    name: str
    cell: int
    numeric: bool
    element: int | None = None
    elements: int = 0


def find_fields(names: Sequence[str], rows: Sequence[Sequence[str]]) -> list[Field]:
    fields = []
    for k, name in enumerate(names):
        cells = [row[k] for row in rows if k < len(row) and not is_missing(row[k])][:25]
        vectors = [_elements(cell) for cell in cells]
        width = Counter(map(len, vectors)).most_common(1)[0][0] if cells else 0
        if 0 < width <= MAX_JOINTS:
            numeric = any(map(_is_numeric, vectors))
            fields += [Field(name and f"{name}[{j}]", k, numeric, j, width) for j in range(width)]
        else:
            fields.append(Field(name, k, 2 * sum(bool(_NUMBER.fullmatch(c)) for c in cells) >= len(cells)))
    return fields


def decimal_mark(name: str, cells: Iterable[str]) -> DecimalMark:
    """Told by the numbers that can be read one way only, such as 0,5 or 1.25."""
    numbers = [re.sub(_GROUPING, "", cell) for cell in cells if _NUMBER.fullmatch(cell)]
    commas, points = ([cell for cell in numbers if mark in cell] for mark in ",.")
    comma = any(not re.match(_GROUPED_BY_COMMAS, cell) for cell in commas)
    point = any(not re.match(_GROUPED_BY_POINTS, cell) for cell in points)
    if commas and not (comma or point):
        raise InputError(
            f"{name}: in {commas[0]} the comma may be a decimal mark or group thousands. "
            "Save the file with decimal points and no grouping."
        )
    return "either" if comma == point else "," if comma else "."


class Converter:
    """Turns cells into values, batch by batch, and keeps count of those that are no numbers."""

    def __init__(self, name: str, mark: DecimalMark) -> None:
        self._name, self._mark = name, mark
        self._filled: Counter[Field] = Counter()
        self._unreadable: Counter[Field] = Counter()
        self._example: dict[Field, str] = {}

    def convert(
        self, fields: Sequence[Field], cells: dict[int, pl.Series], line: pl.Series
    ) -> list[pl.Series]:
        vectors = {
            k: cells[k].str.replace_all(_WRAPPING, " ").str.extract_all(_ELEMENT)
            for k in {field.cell for field in fields if field.elements}
        }
        values = []
        for field in fields:
            text = cells[field.cell]
            if field.element is not None:
                parts = vectors[field.cell]
                whole = parts.list.len() == field.elements
                element = parts.list.get(field.element, null_on_oob=True)
                text = pl.select(pl.when(whole).then(element)).to_series()
            values.append(self._numbers(field, text, line) if field.numeric else text.str.strip_chars())
        return values

    def report(self, notes: Notes) -> None:
        """A few unreadable cells are damage. More are a notation, and leaving them out would bias the log."""
        for field, count in self._unreadable.items():
            found = (
                f"{self._name}: column {field.name or field.cell} has {counted(count, 'cell')} "
                f"with no readable number, such as {self._example[field]}."
            )
            if count > max(3, 0.01 * self._filled[field]):
                raise InputError(f"{found} Save the numbers plainly, as in -1234.5.")
            notes.warn(found)

    def check_thousands(self, fields: Sequence[Field], columns: Sequence[pl.Series]) -> None:
        """Where no number told what the marks are, 998 next to 1.003 shows that they group thousands."""
        for field, values in zip(fields, columns, strict=False):
            if self._mark != "either" or not field.numeric:
                continue
            size = values.abs().drop_nulls()
            marked = size % 1 > 0
            if not (size < 1000).all() or (marked & (size < 1)).any():
                continue
            large, small = ~marked & (size >= 100), (size >= 1) & (size < 10)
            at = ((large.shift() & small) | (small.shift() & large)).arg_true()
            if len(at) and marked.any():
                raise InputError(
                    f"{self._name}: column {field.name or field.cell} goes from {size[at[0] - 1]:g} to "
                    f"{size[at[0]]:g}, so a mark seems to group thousands. Save the file with no grouping."
                )

    def _numbers(self, field: Field, text: pl.Series, line: pl.Series) -> pl.Series:
        self._filled[field] += text.count()
        if self._mark != "," and (plain := text.cast(pl.Float64, strict=False)).count() == text.count():
            return plain
        text = text.str.strip_chars()
        numbers = self._unmarked(text).cast(pl.Float64, strict=False)
        odd = (numbers.is_null() & (text != "")).arg_true()
        if odd.is_empty():
            return numbers
        text = text.gather(odd)
        tidy = text.str.replace_all(rf"(\d){_GROUPING}(\d\d\d)", "$1$2").str.replace_all(
            _GROUPING + r"(\d)", "$1"
        )
        tidy = tidy.zip_with(text.str.contains(r"^[^ ]*$|^[-+−]?\d{1,3}(?: \d{3})+(?:[.,]\d*)?$"), text)
        tidy = tidy.str.normalize("NFKC").str.replace_many(["−", "D", "d", " sec"], ["-", "e", "e", ""])
        second = self._unmarked(tidy).cast(pl.Float64, strict=False)
        bad = (second.is_null() & ~text.str.contains(_MISSING)).arg_true()
        if len(bad):
            self._unreadable[field] += len(bad)
            self._example.setdefault(field, f"{text[bad[0]][:40]!r} on line {line[odd[bad[0]]]}")
        return numbers.scatter(odd, second)

    def _unmarked(self, text: pl.Series) -> pl.Series:
        """With a decimal point and no marks between the thousands."""
        if self._mark != "either":
            group, grouped = (",", _GROUPED_BY_COMMAS) if self._mark == "." else (".", _GROUPED_BY_POINTS)
            if text.str.contains(group, literal=True).any():
                text = text.str.replace_all(group, "", literal=True).zip_with(
                    text.str.contains(grouped), text
                )
        return text.str.replace(",", ".", literal=True)
