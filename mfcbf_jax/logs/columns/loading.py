"""Loading the chosen columns, and those beside them that label trials or record a setting."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.columns.choose import Choice
from mfcbf_jax.logs.columns.clock import as_floats
from mfcbf_jax.logs.columns.lookup import Column, select, summary
from mfcbf_jax.logs.formats.table import LINE, MAX_JOINTS, Notes, Table, listed
from mfcbf_jax.logs.log import SETUP
from mfcbf_jax.logs.options import Options
from mfcbf_jax.logs.units import words

Selection = slice | np.ndarray  # the rows of the velocity's table that are used

_EXTRAS = {
    "trial": ("trial", "trial id", "trial no", "trial number", "episode", "episode index"),
    "segment": ("segment",),
    "joint": (
        "joint",
        "axis",
        *map(" ".join, product(("joint", "axis", "motor"), ("name", "id", "index", "idx", "number"))),
    ),
    "acceleration": ("acceleration",),
    # In UR's own logs the slider is target_speed_fraction, and speed_scaling is its limiter. Both act.
    "slider": ("target speed fraction",),
    "speed_scaling": ("speed scaling", "speed scaling factor"),
    "simulated": ("simulated",),
    **{name: (name.replace("_", " "),) for name in SETUP},
}


class _BlankColumns(InputError):
    """Chosen columns that hold no numbers. Others may stand in for them."""

    def __init__(self, columns: list[Column]) -> None:
        super().__init__(f"{columns[0].table.name}: {columns[0].label} holds no numbers.")
        self.columns = columns


@dataclass
class Loaded:
    cells: dict[Column, pl.Series]
    extras: dict[str, Column]
    home: Table  # the velocity's
    lines: pl.Series | None  # of `home`

    def stack(self, columns: list[Column], rows: Selection) -> np.ndarray:
        """Each column is let go once it is copied, so that a long log is never in memory twice."""
        values = np.empty((rows.stop if isinstance(rows, slice) else len(rows), len(columns)))
        for j, column in enumerate(columns):
            values[:, j] = as_floats(self.cells.pop(column))[rows]
        return values

    def has(self, column: Column | None, rows: Selection) -> bool:
        if column is None or column not in self.cells:
            return False
        return column.table is self.home or (isinstance(rows, slice) and len(self.cells[column]) >= rows.stop)

    def labels(self, key: str, rows: Selection) -> np.ndarray | None:
        """A number that changes wherever the column `key` does. An empty cell continues the one above."""
        if not self.has(self.extras.get(key), rows):
            return None
        column = self.extras[key]
        cells = self.cells[column]
        cells = cells.fill_nan(None) if cells.dtype.is_float() else cells.cast(pl.String).replace("", None)
        runs = cells.fill_null(strategy="forward").fill_null(strategy="backward").rle_id().to_numpy()
        if runs[-1] > max(5, len(runs) / 2):
            raise InputError(
                f"{column.table.name}: {column.label} changes in most rows. Sort by it, or rename it."
            )
        return runs.astype(np.int64)[rows]

    def settings(
        self, rows: Selection, moving: np.ndarray, ours: bool, notes: Notes
    ) -> dict[str, float | bool]:
        """Only beside UR's names or ours: in any other log, `acceleration` is a measurement."""
        settings: dict[str, float | bool] = {}
        for key in ("acceleration", "slider", "speed_scaling", "simulated"):
            if not self.has(self.extras.get(key), rows) or (key == "acceleration" and not ours):
                continue
            column = self.extras[key]
            values = as_floats(self.cells[column])[rows]
            values = values[np.isfinite(values) & (moving if moving.any() else True)]
            if not len(values) or values.max() <= 0:
                continue
            if key == "simulated":
                settings[key] = True
            elif np.ptp(values) <= 0.005 * values.max():
                settings[key] = float(np.median(values))
                notes.say(f"Setting: {column.label} = {settings[key]:g}.")
            else:
                notes.warn(
                    f"{column.table.name}: {column.label} varies from {values.min():.3g} to "
                    f"{values.max():.3g} while the robot moves. A certificate holds for one setting: choose "
                    "a part with start=, end=."
                )
        if "slider" in settings:
            settings["speed_scaling"] = settings.pop("slider") * settings.get("speed_scaling", 1)
        return settings

    def setup(self, rows: Selection) -> dict[str, float]:
        found = {}
        for key in (key for key in SETUP if self.has(self.extras.get(key), rows)):
            values = as_floats(self.cells[self.extras[key]])[rows]
            if len(values := np.unique(values[np.isfinite(values)])) > 1:
                raise InputError(f"{self.home.name}: {key} changes. Save each setting's rows by themselves.")
            if len(values):
                found[key] = float(values[0])
        return found


def load(choice: Choice, options: Options) -> Loaded:
    """One pass over each table."""
    home, extras = choice.joints[0].velocity.table, _extras(choice, options)
    signals = [column for joint in choice.joints for column in (joint.command, joint.velocity)]
    places = [joint.position for joint in choice.joints if joint.position]
    fractions = [part for clock in choice.clocks.values() if (part := fraction_of(clock, choice))]
    columns = dict.fromkeys([*signals, *places, *choice.clocks.values(), *fractions, *extras.values()])
    loaded = Loaded({}, extras, home, None)
    for table in dict.fromkeys(column.table for column in columns):
        cells = table.load([column.index for column in columns if column.table is table])
        loaded.cells |= {column: cells[column.index] for column in columns if column.table is table}
        if table is home:
            loaded.lines = cells.get(LINE)
    if blank := [column for column in signals if not _holds_numbers(column, loaded.cells[column])]:
        raise _BlankColumns(blank)
    if len(choice.joints) == 1 and "joint" in extras:
        _require_one_joint(extras["joint"], loaded.cells[extras["joint"]])
    return loaded


def load_or_next_best(choice: Choice, options: Options, notes: Notes) -> tuple[Choice, Loaded]:
    """ros2_control, for one, publishes NaN for whatever its hardware does not have."""
    while True:
        try:
            return choice, load(choice, options)
        except _BlankColumns as blank:
            if (other := choice.without(blank.columns, options)) is None:
                raise
            notes.say(f"Not used, for want of numbers: {summary(blank.columns)}.")
            choice = other


def fraction_of(clock: Column, choice: Choice) -> Column | None:
    """The `nanosec` beside a `sec`."""
    if choice.fraction or clock.meaning.role != "time" or clock.meaning.unit != "s":
        return choice.fraction
    times = (c for c in choice.columns if c.table is clock.table and c.meaning.role == "time")
    parts = (c for c in times if c.meaning.family == clock.meaning.family)
    return next((c for c in parts if c.meaning.unit in ("ms", "us", "ns")), None)


def _extras(choice: Choice, options: Options) -> dict[str, Column]:
    first = choice.joints[0]
    own = [c for c in choice.columns if c.table is first.velocity.table or options.join]
    named = {" ".join(words(re.sub(r"^/.*/(?=speed_scaling_factor$)", "", c.name))): c for c in own}
    found = {key: next((named[n] for n in names if n in named), None) for key, names in _EXTRAS.items()}
    if "trial" in options.columns:
        found["trial"] = select("columns.trial", options.columns["trial"], own)[0][0]
    if first.velocity.table.topic and "time" not in options.columns:
        found["stamp"] = next((c for c in own if c.name.endswith("header.stamp")), None)
    for column in (first.command, first.velocity):
        clock = choice.clocks.get(column)
        if clock and clock.table is not column.table and len(options.columns.get("time", ())) < 2:
            found["other clock"] = next(c for c in choice.columns if c.table is column.table)
    used = {column for joint in choice.joints for column in (joint.command, joint.velocity, joint.position)}
    return {key: column for key, column in found.items() if column and column not in used}


def _require_one_joint(column: Column, cells: pl.Series) -> None:
    labels = [
        label for label in cells.unique(maintain_order=True).head(MAX_JOINTS + 1) if label not in (None, "")
    ]
    if 1 < len(labels) < MAX_JOINTS:  # with more, the column is a joint's position
        raise InputError(
            f"{column.table.name}: by the column {column.label}, the rows are about different joints "
            f"({listed([str(label).removesuffix('.0') for label in labels])}). "
            "Save the table with a column for each joint, or each joint's rows by themselves."
        )


def _holds_numbers(column: Column, cells: pl.Series) -> bool:
    where = f"{column.table.name}: {column.label}"
    if cells.dtype == pl.String:
        text = cells.filter(cells.cast(pl.Float64, strict=False).is_null() & (cells != ""))
        if len(text) > 0.01 * len(cells):
            raise InputError(
                f"{where} holds text such as {text[0][:40]!r}. Save numbers plainly, as in -1234.5."
            )
    plain = cells.dtype.is_numeric() or cells.dtype in (pl.String, pl.Boolean)
    return plain and bool(np.isfinite(as_floats(cells)).any())
