"""Files in, one Log out."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.columns._wheeled import wheeled_doubt
from mfcbf_jax.logs.columns.choose import Choice, choose
from mfcbf_jax.logs.formats.sources import Opened, find_files, fingerprints, open_file
from mfcbf_jax.logs.formats.table import NotALog, Notes, check_size, listed
from mfcbf_jax.logs.log import CommandOrigin, Log
from mfcbf_jax.logs.options import Options
from mfcbf_jax.logs.rows.merge import merge
from mfcbf_jax.logs.rows.recording import read_recording


def read_log(
    paths: str | Path | Sequence[str | Path],
    *,
    columns: Mapping[str, Any] | None = None,
    units: Mapping[str, Any] | None = None,
    topics: Mapping[str, str | None] | None = None,
    sheet: str | None = None,
    join: bool = False,
    joints: Sequence[int | str] | None = None,
    start: float | None = None,
    end: float | None = None,
    rate_hz: float | None = None,
    command_offset: float | None = None,
    max_gap: float | None = None,
    glitches: str = "drop",
    origin: CommandOrigin | None = None,
    command: str | None = None,
) -> Log:
    """Read a file, several or a folder. The Log's `understood` and `warnings` say what was made of them.

    Args:
        columns: "time", "command", "velocity", "position" and "trial", where the names do not say: numbers
            from 0, ranges such as "1:7", names, or patterns such as "vel_*". Two times are seconds and
            nanoseconds, or the command's and the velocity's.
        units: "time", "velocity", "position", and "command" if it differs from the measurement's.
        topics: "command", and "velocity" or "position", in a bag.
        sheet: of a workbook; by default each that holds a log.
        join: lay the files side by side and number their columns on.
        joints: only these, by number or name.
        start: leave out what comes before, in seconds from the first row, with several files laid end to end.
        end: leave out what comes after.
        rate_hz: the rate of evenly sampled rows, in place of a time column.
        command_offset: seconds to add to the command's clock.
        max_gap: the longest pause, in seconds, that does not start a new stretch.
        glitches: "drop" or "keep" single samples that no motion explains. They are named either way.
        origin: "own" if the command is what the host sent, "controller" if it is the robot's ramp of it.
        command: "position" if the robot takes target positions; "velocity" for velocities that look like
            positions. By default the names decide.

    Raises:
        InputError: with the cause, and the option that settles it if there is one.
    """
    options = Options(
        columns,
        units,
        topics,
        sheet,
        join,
        joints,
        start,
        end,
        rate_hz,
        command_offset,
        max_gap,
        glitches,
        origin,
        command,
    )
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not names:
        raise InputError("Give a log: one or more files, or a folder.")
    notes = Notes()
    recordings = _recordings(_opened([Path(name) for name in names], options, notes), options, notes)
    parts: dict[str, Log] = {}
    used: list[Path] = []
    begins, rows_read = 0.0, 0
    for files, choice in recordings:
        name = " + ".join(file.name for file in files)
        log, ends, count = read_recording(name, choice, options, notes, begins)
        check_size("The data set", rows=rows_read + count)
        # A copy would put the same trials on both sides of the held-out test.
        if log and (twin := next((other for other in parts if _same(parts[other], log)), None)):
            notes.warn(f"{name} holds the same rows as {twin}, so it is left out.")
            continue
        begins, rows_read = ends, rows_read + count
        if log:
            parts[f"{name} ({len(parts) + 1})" if name in parts else name] = log
            used += [file.path for file in files]
    if not parts:
        raise InputError(
            f"No rows lie between start={start} and end={end}: the log runs from 0 to {begins:.4g} s."
        )
    if len(parts) > 1:
        notes.say(f"Files: {listed(list(parts))}, laid end to end.")
    sources = tuple(source for path in dict.fromkeys(used) for source in fingerprints(path))
    log = merge(parts, rows_read, notes)
    wheeled = wheeled_doubt(recordings[0][1], log.joints)
    return replace(log, sources=sources, warnings=(*log.warnings, *filter(None, [wheeled])))


def _opened(paths: list[Path], options: Options, notes: Notes) -> list[Opened]:
    opened, refusals = [], []
    for path, optional in find_files(paths):
        try:
            opened += open_file(path, optional, options, notes)
        except NotALog as error:
            if not optional:
                raise
            refusals.append(error)
            notes.warn(f"Passed over: {error}")
    if not opened:
        raise refusals[0]
    if len({file.name for file in opened}) < len(opened):  # run1/log.csv and run2/log.csv
        opened = [replace(file, name=f"{file.path.resolve().parent.name}/{file.name}") for file in opened]
    return opened


def _recordings(opened: list[Opened], options: Options, notes: Notes) -> list[tuple[list[Opened], Choice]]:
    """Each file that is a whole log is one recording. If none is, the files may be the parts of one."""

    def choice(files: list[Opened]) -> Choice:
        return choose([table for file in files for table in file.tables], options, files[0].topics)

    if options.join:
        return [(opened, choice(opened))]
    whole, refused = [], []
    for file in opened:
        try:
            whole.append(([file], choice([file])))
        except NotALog as error:
            refused.append((file, error))
    if not whole:
        layouts = {tuple(name for table in file.tables for name in table.columns) for file in opened}
        in_ros = all(table.topic for file in opened for table in file.tables)
        if len(opened) == 1 or opened[0].topics or (len(layouts) == 1 and not in_ros):
            hint = "\nIf the files hold the parts of one log, add join=true." * (len(opened) > 1)
            raise InputError(f"{refused[0][1]}{hint}")
        together = choice(opened)
        tables = {column.table for pair in together.clocks.items() for column in pair}
        parts = [file for file in opened if not tables or tables & set(file.tables)]
        if spare := [file.name for file in opened if file not in parts]:
            notes.warn(f"Passed over: nothing is read from {listed(spare)}.")
        return [(parts, together)]
    for file, refusal in refused:
        if not file.optional:
            raise InputError(f"{file.name}: {refusal}")
        notes.warn(f"Passed over: {file.name}: {str(refusal).splitlines()[0]}")
    return whole


def _same(a: Log, b: Log) -> bool:
    if a.velocity.shape != b.velocity.shape:
        return False
    pairs = ((a.velocity, b.velocity), (a.command, b.command))
    return all(
        np.allclose(x[:: 1 + len(x) // 1000], y[:: 1 + len(x) // 1000], rtol=1e-6, atol=1e-9)
        for x, y in pairs
    )
