"""Text tables, read block by block so that memory holds only the columns in use."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.formats.cells import Converter, DecimalMark, Field, decimal_mark, find_fields, is_value
from mfcbf_jax.logs.formats.decoding import text_blocks
from mfcbf_jax.logs.formats.layout import COMMENT, SPREADSHEET_ERROR, Layout, find_layout
from mfcbf_jax.logs.formats.table import LINE, NotALog, Notes, Table, check_size, counted

_SEPARATORS = "\t;|, "  # " " stands for any run of blanks
_SAMPLE, _BLOCK = 1 << 20, 8 << 20


def open_text(path: Path, notes: Notes) -> Table:
    size = path.stat().st_size
    check_size(path.name, text=size)
    with closing(text_blocks(path, _SAMPLE)) as blocks:  # type: ignore[type-var]
        head = next(blocks, "")
    if not head.strip():
        raise NotALog(f"{path.name} is empty.")
    # A low estimate, since the first rows, at rest, may be the shortest by far. The exact count follows.
    if size > 64 * _SAMPLE:
        check_size(path.name, rows=len(re.findall(r".\n", head)) * size / len(head) / 8)
    lines = _lines(head)["text"].head(1000)
    separator = max(_SEPARATORS, key=partial(_fit, lines.filter(lines != "").tail(30)))
    rows = _split(lines, separator)

    def readings(k: int) -> Iterator[list[str]]:
        line = re.sub(COMMENT, "", lines[k])
        for mark in dict.fromkeys(separator + _SEPARATORS):
            if mark == " ":  # a unit belongs to the name before it
                yield [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [\[(][^\])]*[\])])?', line)]
                yield re.split(r"\s{2,}", line.strip())
            yield from _split(pl.Series([line.strip(" ")]), mark)

    layout = find_layout(path.name, rows, readings)
    body = [row for row in rows[layout.start :] if len(row) >= layout.fewest]
    fields = find_fields(layout.names, body)
    check_size(path.name, columns=len(fields))
    spread = body[:: 1 + len(body) * len(fields) // 20_000]
    plain = [field.cell for field in fields if field.numeric and not field.elements]
    mark = decimal_mark(path.name, (row[k] for row in spread for k in plain if k < len(row)))
    if mark == ",":
        notes.say("Numbers: with decimal commas.")
    names = [field.name for field in fields]
    topic = path.name if any(name.lower().startswith("field") for name in names[1:2]) else ""
    load = partial(_load, path, separator, layout, fields, mark, notes)
    return Table(path.name, names, load, topic, layout.remarks)


def _fit(lines: pl.Series, separator: str) -> float:
    """How many values `separator` yields, less for each other cell that it leaves."""
    cells = [cell for row in _split(lines, separator) for cell in row[:200] if cell]
    return sum(map(is_value, cells)) ** 2 / max(1, len(cells))


def _lines(block: str, first: int = 1) -> pl.DataFrame:
    """Each line and its number. A quoted cell that runs over several lines is put on its first."""
    lines = pl.Series(block.removesuffix("\n").split("\n"))
    if '"' in block and (lines.str.count_matches('"', literal=True) % 2 == 1).any():
        # The line ends move to the end of the row, so that later lines keep their numbers.
        block = re.sub(
            r'(?m)(?<![^,;|\s])"(?:[^"]|""){0,4000}"(?![^,;|\s])', lambda m: m[0].replace("\n", "\r"), block
        )
        rows = [
            row.replace("\r", " ") + "\n" * row.count("\r") for row in block.removesuffix("\n").split("\n")
        ]
        lines = pl.Series("\n".join(rows).split("\n"))
    text = lines.str.strip_chars(" \x00\x1a\ufeff")
    return pl.DataFrame({"text": text, "line": np.arange(first, first + len(text), dtype=np.uint32)})


def _tidy(lines: pl.Series, separator: str) -> pl.Series:
    """Lines in the form that a strict CSV parser takes."""
    mark = re.escape(separator) if separator == "|" else separator
    if separator == " ":
        if lines.str.contains("  |\t").any():
            lines = lines.str.replace_all(r"[ \t]{2,}|\t", " ").str.strip_chars(" ")
        if lines.str.contains(":", literal=True).any():
            lines = lines.str.replace_all(r"(\d[-/.]\w+[-/.]\d+) (\d\d?:\d\d)", "${1}T$2")
    quoted = lines.str.contains('"', literal=True)
    if quoted.any():
        lines = lines.str.replace_all(f'{mark} +"', f'{separator}"').str.replace_all(
            f'" +{mark}', f'"{separator}'
        )
        cell = f'(?:"(?:[^"]|"")*"|[^"{separator}]*)'
        if not (proper := lines.str.contains(f"^{cell}(?:{mark}{cell})*$")).all():
            lines = lines.zip_with(proper, lines.str.replace_all('"', "'", literal=True))
    if lines.str.contains_any(["[", "("]).any():
        bare = lines.str.replace_all(rf"(^|{mark}) *(\[[^\]]*\]|\([^)]*\))", '$1"$2"')
        lines = lines.zip_with(quoted | ~bare.str.contains(f'^(?:[^"]*"[^"]*"(?:{mark}|$))*[^"]*$'), bare)
    return lines


def _split(lines: pl.Series, separator: str) -> list[list[str]]:
    rows = []
    for line in _tidy(lines, separator):
        row = [line]
        with suppress(csv.Error):
            row = next(csv.reader([line], delimiter=separator), [])
        rows.append([cell.strip() for cell in row])
    return rows


def _load(
    path: Path,
    separator: str,
    layout: Layout,
    fields: list[Field],
    mark: DecimalMark,
    notes: Notes,
    wanted: Sequence[int],
) -> dict[int, pl.Series]:
    """A row with too few or too many cells stays as an empty row, so that joined files keep in step."""
    chosen, width = [fields[k] for k in wanted], len(layout.names)
    needed = sorted({field.cell for field in chosen})
    header = separator.join(map(str, range(width)))
    converter, parts = Converter(path.name, mark), []
    first, rows, damaged = 1, 0, list[int]()
    plain = mark != "," and all(field.numeric and not field.elements for field in chosen)
    for block in text_blocks(path, _BLOCK):
        check_size(path.name, rows=rows)
        frame = _plain_block(block, separator, width, needed) if plain and first > layout.start else None
        if frame is not None:
            line = pl.int_range(first, first + len(frame), dtype=pl.UInt32, eager=True)
            parts.append([*(frame[str(field.cell)] for field in chosen), line])
            first, rows = first + len(frame), rows + len(frame)
            continue
        lines = _lines(block, first)
        first += len(lines)
        text, line = _data_lines(path.name, lines, separator, layout)
        if text.is_empty():
            continue
        rows += len(text)
        if not block.endswith("\n"):
            text = _without_cut_cell(text, separator)
        whole = _is_whole(text, separator, layout)
        if not whole.all():
            damaged += line.filter(~whole).to_list()
        text = text.zip_with(whole & (text != ""), pl.Series(['""' + separator * (width - 1)]))
        frame = pl.read_csv(
            f"{header}\n{text.str.join(chr(10)).item()}\n".encode(),
            separator=separator,
            columns=needed,
            infer_schema=False,
            truncate_ragged_lines=True,
        )
        values = converter.convert(chosen, {k: frame[str(k)] for k in needed}, line)
        parts.append([*values, line])
    if not parts:
        raise NotALog(f"{path.name} holds no rows of numbers.")
    check_size(path.name, rows=rows)
    converter.report(notes)
    if damaged[-1:] == [parts[-1][-1][-1]]:
        notes.warn(f"{path.name}: left out the last row (line {damaged.pop()}), which is cut off.")
        parts[-1] = [column[:-1] for column in parts[-1]]
    if damaged:
        notes.warn(
            f"{path.name}: {counted(len(damaged), 'row')} without the usual {width} cells, "
            f"first on line {damaged[0]}."
        )
    columns = [pl.concat(column) for column in zip(*parts, strict=True)]
    converter.check_thousands(chosen, columns)
    return dict(zip([*wanted, LINE], columns, strict=True))


def _plain_block(block: str, separator: str, width: int, needed: list[int]) -> pl.DataFrame | None:
    """The quick way, for a block that is whole rows of plain numbers and nothing else."""
    raw, row = block.encode(), f"{separator * (width - 1)}\n".encode()
    skeleton = raw.translate(None, b"0123456789+-.eE")
    if not raw.endswith(b"\n") or skeleton != row * (len(skeleton) // len(row)):
        return None
    if separator == " " and (b"  " in raw or b" \n" in raw or b"\n " in raw or raw[:1] == b" "):
        return None  # a cell is missing, and the others have moved up
    names = [str(k) for k in range(width)]
    with suppress(pl.exceptions.PolarsError):
        frame = pl.read_csv(
            f"{separator.join(names)}\n".encode() + raw,
            separator=separator,
            columns=needed,
            schema_overrides=dict.fromkeys(names, pl.Float64),
        )
        filled = frame.select(pl.any_horizontal(pl.all().is_not_null()).all()).item()
        if filled and len(frame) * len(row) == len(skeleton):
            return frame
    return None


def _data_lines(
    name: str, lines: pl.DataFrame, separator: str, layout: Layout
) -> tuple[pl.Series, pl.Series]:
    """Without the preamble, blank lines, comments and the headers of files that were appended."""
    text = pl.col("text")
    comment = text.str.contains(COMMENT) & ~text.str.contains(SPREADSHEET_ERROR)
    lines = lines.filter(pl.col("line") > layout.start, ~text.str.contains(rf'^[\s"{separator}]*$'))
    wordy = lines.filter(text.str.contains(r'^[\s"#%,;|]*[^-+\d\s"#%,;|.\[(]'), ~text.str.contains(r"\d\.\d"))
    names, headers = [re.sub(r" \[.*", "", name) for name in layout.names if name], []
    for again, number in wordy.head(10_000).iter_rows() if names else ():
        row = _split(pl.Series([re.sub(COMMENT, "", again).strip()]), separator)[0]
        cells = [re.sub(r" \[.*", "", cell) for cell in row if cell]
        if any(map(is_value, cells)):
            break
        if cells != names and 2 * len(set(cells) & set(names)) > len(names):
            raise InputError(f"{name}: line {number} starts a table with other columns. Save each by itself.")
        headers.append(number)
    lines = lines.filter(~comment, ~pl.col("line").is_in(headers))
    return _tidy(lines["text"], separator), lines["line"]


def _is_whole(text: pl.Series, separator: str, layout: Layout) -> pl.Series:
    if text.str.contains('"', literal=True).any():
        text = text.str.replace_all('"[^"]+"', "x")
    cells = text.str.count_matches(separator, literal=True) + 1
    filled = cells
    if (cells > len(layout.names)).any():
        filled = text.str.strip_chars_end(separator + ' "').str.count_matches(separator, literal=True) + 1
    return (cells >= layout.fewest) & (filled <= len(layout.names))


def _without_cut_cell(text: pl.Series, separator: str) -> pl.Series:
    """Empty the file's very last cell if it stops short of what the cells above it have: 1.2 of 1.25e-05."""
    *above, last = (line.rpartition(separator)[2].strip(" -") for line in text.tail(21))
    if len(above) < 20 or len(last) >= min(map(len, above)) or '"' in last:
        return text
    if len(last) > 8 and "e" not in above[-1].lower():
        return text
    return text.scatter(len(text) - 1, "".join(text[-1].rpartition(separator)[:2]))
