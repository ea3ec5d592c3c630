"""One recording: the chosen columns in SI units and on common rows, then cleaned and checked."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfcbf_jax.logs.columns import align
from mfcbf_jax.logs.columns.choose import Choice
from mfcbf_jax.logs.columns.clock import as_floats
from mfcbf_jax.logs.columns.evidence import doubt_of
from mfcbf_jax.logs.columns.loading import Loaded, Selection, load_or_next_best
from mfcbf_jax.logs.columns.lookup import Column, summary
from mfcbf_jax.logs.columns.sampling import Times, common_rows, read_times
from mfcbf_jax.logs.columns.scales import (
    Unit,
    check_positions,
    common_unit,
    cross_check,
    joint_units,
    position_size,
)
from mfcbf_jax.logs.formats.table import Notes, counted
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.names import TWIST_AXES
from mfcbf_jax.logs.options import Options
from mfcbf_jax.logs.positions import differentiated
from mfcbf_jax.logs.rows.clean import Signals, clean


def read_recording(
    name: str, choice: Choice, options: Options, notes: Notes, begins: float
) -> tuple[Log | None, float, int]:
    """As `clean`, and the number of rows before cleaning."""
    choice, loaded = load_or_next_best(choice, options, notes)
    # A Twist has six axes, of which a robot uses two or three.
    if options.joints is None and all(joint.name in TWIST_AXES for joint in choice.joints):
        used = [joint for joint in choice.joints if (loaded.cells[joint.command] != 0).any()]
        choice = replace(choice, joints=used or choice.joints[:1])
    units = [joint_units(joint, choice, options, notes) for joint in choice.joints]
    samples = loaded.cells[choice.joints[0].velocity].count()  # before any are lost in aligning
    rows = _rows(name, choice, loaded, units, options, notes)
    loaded.cells.clear()
    log, ends = clean(rows, options, notes, begins)
    if log and choice.derived:
        check_positions(log, choice, units)
        log = differentiated(log, choice.targets)
    elif log:
        log = cross_check(log, choice, units, notes)
        log = replace(log, doubt=doubt_of(log, choice, options.command == "velocity", notes))
    return log, ends, max(samples, len(rows.time))


def _rows(
    name: str, choice: Choice, loaded: Loaded, units: list[tuple[Unit, Unit]], options: Options, notes: Notes
) -> Signals:
    joints, where = choice.joints, _locator(choice, loaded)
    commands, velocities = [j.command for j in joints], [j.velocity for j in joints]
    command_units, velocity_units = [u for u, _ in units], [v for _, v in units]
    read = read_times(choice, loaded, options, notes)
    times = {column: read[column] for column in commands + velocities}
    shown: dict[tuple[str, int], Callable[[float], str]] = {}
    for role, columns, their in (
        ("command", commands, command_units),
        ("velocity", velocities, velocity_units),
    ):
        named = " and ".join(dict.fromkeys(unit.label + " (assumed)" * unit.assumed for unit in their))
        title = (
            ("Target position" if role == "command" else "Position")
            if their[0].of_position
            else role.capitalize()
        )
        notes.say(f"{title}: {summary(columns)}, in {named}.")
        shown |= {(role, j): _shower(column, their[j]) for j, column in enumerate(columns)}
    for doubt in choice.doubts:
        notes.warn(doubt)

    used: Selection
    if (length := common_rows(choice, loaded, times, options, notes)) is not None:
        used = slice(length)
        command, velocity = loaded.stack(commands, used), loaded.stack(velocities, used)
    else:
        command, velocity, used = _aligned(name, choice, loaded, times, options, notes)
    command *= [unit.size for unit in command_units]
    velocity *= [unit.size for unit in velocity_units]
    origins = {column.meaning.origin for column in commands}
    facts = {
        "joints": tuple(joint.number for joint in joints),
        "names": tuple(joint.name for joint in joints) if all(joint.name for joint in joints) else (),
        "unit": common_unit(velocity_units),
        "origin": options.origin or (origins.pop() if len(origins) == 1 else "unknown"),
        "data_set": bool(commands[0].table.meanings),
        "setup": loaded.setup(used),
        **loaded.settings(used, np.asarray(command.any(1)), commands[0].meaning.convention, notes),
    }
    return Signals(
        name,
        times[velocities[0]][used],
        command,
        velocity,
        _position(choice, loaded, used, velocity_units, notes),
        facts,
        trial=loaded.labels("trial", used),
        segment=loaded.labels("segment", used),
        row=used if isinstance(used, np.ndarray) else None,
        where=where,
        shown=shown,
    )


def _aligned(
    name: str, choice: Choice, loaded: Loaded, times: Times, options: Options, notes: Notes
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Command, velocity, and their rows in the velocity's table."""

    def stream(column: Column, offset: float = 0) -> align.Stream:
        time, values = times[column], as_floats(loaded.cells.pop(column))
        rows = min(len(time), len(values))
        return align.stream(column.label, time[:rows] + offset, values[:rows])

    sent = [stream(joint.command, options.command_offset or 0) for joint in choice.joints]
    base = stream(choice.joints[0].velocity)
    # A target stands until the next, however late that comes.
    command = align.held(sent, base, np.inf if choice.targets else options.max_gap, notes, name)
    del sent
    known = np.isfinite(command).all(1)
    velocity = np.empty((known.sum(), len(choice.joints)))
    for j, joint in enumerate(choice.joints):
        velocity[:, j] = (align.nearest(stream(joint.velocity), base) if j else base.values)[known]
    early = int(np.argmax(known))
    notes.say(
        "Aligned: each velocity sample has the last command sent before the next sample."
        + f" Left out {counted(early, 'sample')} before the first command." * (early > 0)
    )
    return command[known], velocity, base.row[known]


def _position(
    choice: Choice, loaded: Loaded, used: Selection, units: list[Unit], notes: Notes
) -> np.ndarray | None:
    places = list(
        dict.fromkeys(j.position for j in choice.joints if j.position and loaded.has(j.position, used))
    )
    sizes = [position_size(column, unit) for column, unit in zip(places, units, strict=False)]
    if len(places) < len(units):
        found = [c for c in choice.columns if c.meaning.role == "position" and not c.superseded]
        found = [joint.position for joint in choice.joints if joint.position] or found
        # A Twist has no position of its own: an odometry's pose is in another frame.
        if found and not choice.derived and choice.joints[0].name not in TWIST_AXES:
            notes.warn(
                f"The positions ({summary(found)}) are not used: not every joint has one on its velocity's "
                "rows. If they are these joints', choose them with columns.position=."
            )
        return None
    if None in sizes:
        column = places[sizes.index(None)]
        notes.warn(
            f"The positions are not used, since the unit of {column.label} is not known. Put it in the "
            "column's name, as in [deg]."
        )
        return None
    position = loaded.stack(places, used)
    position *= np.array(sizes, float)
    return position


def _locator(choice: Choice, loaded: Loaded) -> Callable[[int], str]:
    """Says where a data row is, in the ways that a user can look it up."""
    clock = choice.clocks.get(choice.joints[0].velocity)
    lines, stamps = loaded.lines, loaded.cells[clock] if clock else None

    def where(row: int) -> str:
        clues = [] if lines is None else [f"line {lines[row]}"]
        if clock and stamps is not None and row < len(stamps) and (stamp := stamps[row]) is not None:
            clues.append(
                f"{clock.name or 'time'} = {format(stamp, '.15g') if type(stamp) is float else stamp}"
            )
        return f"data row {row}" + f" ({', '.join(clues)})" * bool(clues)

    return where


def _shower(column: Column, unit: Unit) -> Callable[[float], str]:
    return lambda value: f"{column.label} = {value / unit.size:.6g} {unit.label}"
