"""Parquet, spreadsheets, and the arrays of NumPy and MATLAB. Nothing is unpickled."""

import math
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.formats.cells import Converter, decimal_mark, find_fields
from mfcbf_jax.logs.formats.layout import COMMENT, find_layout
from mfcbf_jax.logs.formats.table import (
    LINE,
    NotALog,
    Notes,
    Table,
    check_size,
    flattened,
    frame_table,
    listed,
)

SETTINGS = ("acceleration", "speed_scaling", "simulated")


def open_parquet(paths: Path | Sequence[Path], name: str = "") -> Table:
    """One file, or several of one layout laid end to end."""
    parts = [paths] if isinstance(paths, Path) else paths
    name = name or parts[0].name
    scan = pl.scan_parquet([part.resolve() for part in parts], glob=False, hive_partitioning=False)
    check_size(name, rows=scan.select(pl.len()).collect().item(), columns=len(scan.collect_schema()))
    homes = [(k, part.name) for k, top in enumerate(scan.head(1000).collect()) for part in flattened(top)]

    def load(wanted: Sequence[int]) -> dict[int, pl.Series]:
        frame = scan.select(pl.nth(sorted({homes[k][0] for k in wanted}))).collect()
        parts = {part.name: part for top in frame for part in flattened(top)}
        return {k: parts[homes[k][1]] for k in wanted}

    return Table(name, [label for _, label in homes], load)


def open_workbook(path: Path, sheet: str | None, notes: Notes) -> list[Table]:
    """One table for each sheet that has rows of numbers."""
    import fastexcel

    _check_unpacked(path)
    book = fastexcel.read_excel(path.read_bytes())
    if sheet is not None and sheet not in book.sheet_names:
        raise InputError(f"{path.name} has no sheet {sheet}. It has: {listed(book.sheet_names, 30)}.")
    tables = []
    for title in book.sheet_names if sheet is None else [sheet]:
        name = path.name if len(book.sheet_names) == 1 else f"{path.name}, sheet {title}"
        try:
            tables.append(_sheet(book, title, name, notes))
        except NotALog:
            continue
    if not tables:
        raise NotALog(f"{path.name} holds no rows of numbers.")
    return tables


def _sheet(book: Any, title: str, name: str, notes: Notes) -> Table:
    def cells(kind: str) -> pl.DataFrame:
        return book.load_sheet(title, header_row=None, skip_rows=0, dtypes=kind).to_polars()

    text = cells("string")
    rows = [[(cell or "").strip() for cell in row] for row in text.head(500).rows()]
    layout = find_layout(name, rows, lambda k: [[re.sub(COMMENT, "", rows[k][0]).strip(), *rows[k][1:]]])
    body = rows[layout.start :]
    fields = find_fields(layout.names, body)
    mark = decimal_mark(name, (cell for row in body[:100] for cell in row))

    def load(wanted: Sequence[int]) -> dict[int, pl.Series]:
        line = pl.int_range(1, len(text) + 1, eager=True)
        filled = (line > layout.start) & text.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        chosen, converter = [fields[k] for k in wanted], Converter(name, mark)
        columns = {field.cell: text[:, field.cell].filter(filled) for field in chosen}
        values = converter.convert(chosen, columns, line.filter(filled))
        converter.report(notes)
        # A number loses digits on its way through text, so numeric cells are taken as they are stored.
        stored = cells("float")
        for k, field in enumerate(chosen):
            if field.numeric and not field.elements:
                exact = stored[:, field.cell].filter(filled)
                values[k] = exact.zip_with(((exact - values[k]).abs() < 1e-6).fill_null(False), values[k])
        return dict(zip([*wanted, LINE], [*values, line.filter(filled)], strict=True))

    return Table(name, [field.name for field in fields], load, remarks=layout.remarks)


def open_numpy(path: Path, notes: Notes) -> list[Table]:
    if zipfile.is_zipfile(path) and not _starts(path, b"\x93NUMPY"):
        _check_unpacked(path)
        arrays, pickled = {}, []
        with np.load(path, allow_pickle=False) as archive:
            for key in archive.files:
                try:
                    arrays[key] = archive[key]
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    pickled.append(key)
        if pickled:
            notes.say(f"{path.name}: {listed(pickled)} not read: Python objects are never unpickled.")
        hint = " Python objects are never unpickled: save plain arrays." if pickled else ""
        return array_tables(path.name, arrays, hint)
    check_size(path.name, unpacked=path.stat().st_size)
    with path.open("rb") as file:
        if b"|O" in file.read(4096).partition(b"\n")[0]:
            raise NotALog(f"{path.name} holds Python objects, which are never unpickled. Save plain arrays.")
    return array_tables(path.name, {"": np.load(path, allow_pickle=False)})


def open_matlab(path: Path) -> list[Table]:
    from scipy.io import loadmat, whosmat

    check_size(path.name, unpacked=path.stat().st_size)
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        try:
            shapes = [shape for _, shape, _ in whosmat(file)]
        except TypeError:  # SciPy cannot list a file that holds objects
            shapes = []
        check_size(path.name, unpacked=sum(8 * math.prod(shape) for shape in shapes))
        variables = loadmat(file, simplify_cells=True)
    hint = " A table, timetable or timeseries can be read by MATLAB only: save it with writetable."
    return array_tables(path.name, {k: v for k, v in variables.items() if not k.startswith("__")}, hint)


def array_tables(
    name: str, variables: Mapping[str, Any], hint: str = "", transpose: bool = True
) -> list[Table]:
    """Arrays of one length make one table. A matrix has its samples along its longer side."""
    leaves = {key: array for top, value in variables.items() for key, array in _leaves(top, value)}
    leaves = {
        key: x.T if transpose and x.ndim == 2 and x.shape[1] > x.shape[0] else x for key, x in leaves.items()
    }
    matrices = [key for key, array in leaves.items() if array.ndim == 2]
    if len(matrices) == 1 and (header := _header(variables, leaves[matrices[0]].shape[1])):
        leaves |= dict(zip(header, leaves.pop(matrices[0]).T, strict=True))
    groups: dict[int, list[pl.Series]] = {}
    for key, array in leaves.items():
        if array.ndim in (1, 2) and len(array) > 1:
            check_size(name, rows=len(array), columns=array.size // len(array))
            columns = {key: array} if array.ndim == 1 else {f"{key}[{k}]": x for k, x in enumerate(array.T)}
            groups.setdefault(len(array), []).extend(
                pl.Series(label if key else "", values) for label, values in columns.items()
            )
    if not groups:
        raise NotALog(f"{name} holds no arrays of numbers.{hint}")
    for rows, series in groups.items():
        settings = {key: leaves[key] for key in SETTINGS if key in leaves and leaves[key].ndim == 0}
        series += [pl.repeat(float(value), rows, eager=True).alias(key) for key, value in settings.items()]
    return [frame_table(name, groups[rows]) for rows in sorted(groups, reverse=True)]


def _header(variables: Mapping[str, Any], width: int) -> list[str] | None:
    """The one list of names that fits a matrix, such as the colheaders of MATLAB's importdata."""
    lists = [
        [str(name).strip() for name in value]
        for value in variables.values()
        if isinstance(value, np.ndarray)
        and value.shape == (width,)
        and all(isinstance(x, str) for x in value)
    ]
    return lists[0] if len(lists) == 1 and len(set(lists[0]) - set(variables)) == width else None


def _leaves(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if type(value).__name__.startswith("Matlab"):
        return
    if isinstance(value, dict) or (isinstance(value, np.ndarray) and value.dtype.names):
        for key in value if isinstance(value, dict) else value.dtype.names or ():
            yield from _leaves(f"{name}.{key}" if name else key, value[key])
    elif isinstance(value, list):
        if len(value) > 64 and all(isinstance(item, dict) for item in value):  # a struct for each sample
            yield from _leaves(name, {key: _stacked([item[key] for item in value]) for key in value[0]})
        elif len(value) <= 64:
            for k, item in enumerate(value):
                yield from _leaves(f"{name}{k}", item)
    elif (array := np.squeeze(np.asarray(value))).dtype.kind in "biuf":
        yield name, array.astype(float, copy=False)
    elif array.dtype.kind in "mM":
        yield name, array.astype(f"{array.dtype.kind}8[ns]")


def _stacked(items: list[Any]) -> np.ndarray | None:
    return np.array(items) if len({np.shape(item) for item in items}) == 1 else None


def _starts(path: Path, magic: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(magic)) == magic


def _check_unpacked(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size(path.name, unpacked=sum(member.file_size for member in archive.infolist()))
