"""The unit of each velocity column, and checks that the numbers bear out how they were read."""

import re
from dataclasses import dataclass, replace

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.columns.choose import Choice, Joint
from mfcbf_jax.logs.columns.lookup import Column, override
from mfcbf_jax.logs.formats.table import Notes
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.options import Options
from mfcbf_jax.logs.units import MIXED, SPEEDS, UNKNOWN, words

FASTEST_ASSUMED = 10.0  # beyond any arm in rad/s or m/s, and ordinary in deg/s, rpm or mm/s
_ASK = "units.velocity=rad/s, deg/s, rpm, m/s or mm/s"
_FURTHEST_ASSUMED = 6.5
_CARTESIAN = {
    "ee",
    "eef",
    "end",
    "effector",
    "tcp",
    "tool",
    "cart",
    "cartesian",
    "translation",
    "pos",
    "pose",
}
_CARTESIAN |= {"position", "base", "robot", "arm", "left", "right", "stage", "gantry"}
_ASK_POSITION = (
    "Give units.position=deg (or rad, m, mm), or the radians in one unit: units.position=0.001534 for 4,096 "
    "counts a turn, or a list with a number for each joint."
)


@dataclass(frozen=True)
class Unit:
    name: str
    assumed: bool = False  # neither the name, a convention nor the user gives it
    stated: bool = False  # the name or the user does
    factor: float = 1.0  # for a unit that the user gives by its size
    of_position: bool = False  # `name` is then one such unit a second

    @property
    def size(self) -> float:
        return self.factor * SPEEDS[self.name][0]

    @property
    def label(self) -> str:
        name = self.name.removesuffix("/s") if self.of_position else self.name
        return name if self.factor == 1 else f"units of {self.factor:.4g} {name}"


def joint_units(joint: Joint, choice: Choice, options: Options, notes: Notes) -> tuple[Unit, Unit]:
    """The units of the command and of the velocity."""

    def stated(column: Column, role: str) -> str | None:
        named = column.meaning.unit if column.meaning.role != "time" else None
        given = options.units.get(role) or (None if named in SPEEDS else options.units.get("velocity"))
        if given and named in SPEEDS and named != given:
            notes.warn(f"{column.label} is read in {given}, as asked, though its name says {named}.")
        if not given and named and named not in SPEEDS:
            doubt = "a unit that is not known here" if named == UNKNOWN else f"{named}, which is no speed"
            raise InputError(f"The name {column.label} gives {doubt}. Convert the column, or give {_ASK}.")
        return given or named

    def unstated(column: Column, other: str | None) -> Unit:
        if column.meaning.convention and not _remarked(column):
            return Unit(SPEEDS[other][1] if other else "rad/s")
        if other:
            return Unit(other, assumed=True)
        if remark := _remarked(column):
            raise InputError(f"The text above the table mentions {remark}. Give the velocity's unit: {_ASK}.")
        linear = _is_linear(column) or (column.meaning.joint == "v" and len(choice.joints) > 1)
        return Unit("m/s" if linear else "rad/s", assumed=True)

    if choice.derived:
        measured = _position_unit(joint.velocity, joint, choice, options.units.get("position"))
        if choice.targets:
            given = options.units.get("command") or options.units.get("position")
            command = _position_unit(joint.command, joint, choice, given)
            return (measured if command.assumed else command), (command if measured.assumed else measured)
        u = stated(joint.command, "command")
        command = (
            Unit(u, stated=True)
            if u
            else unstated(joint.command, None if measured.assumed else measured.name)
        )
        if measured.assumed and command.name.endswith("/s"):
            measured = replace(measured, name=command.name)
        return command, measured
    places = {joint.command.meaning.role, joint.velocity.meaning.role} & {"target", "position"}
    if places and not options.command and not {"command", "velocity"} & set(options.units):
        # No certificate will take these for velocities, and its refusal says more than one about units.
        return Unit("rad/s"), Unit("rad/s")
    u, v = stated(joint.command, "command"), stated(joint.velocity, "velocity")
    command = Unit(u, stated=True) if u else unstated(joint.command, v)
    known = None if command.assumed else command.name
    velocity = Unit(v, stated=True) if v else unstated(joint.velocity, known)
    if not u and not v and command.assumed:
        command = velocity if velocity.assumed else Unit(velocity.name, assumed=True)
    if SPEEDS[command.name][1] != SPEEDS[velocity.name][1]:
        raise InputError(
            f"{joint.command.label} is in {command.name} and {joint.velocity.label} in {velocity.name}: "
            "they are not the same motion. Choose others with columns.command= and columns.velocity=."
        )
    return command, velocity


def _position_unit(column: Column, joint: Joint, choice: Choice, given: str | tuple | None) -> Unit:
    told = column.meaning
    if told.role in ("command", "velocity") and told.rank and not given:
        raise InputError(
            f"By its name {column.label} is a velocity. If it is a position, give its unit with "
            "units.position=."
        )
    if isinstance(given, tuple):
        if len(given) not in (1, len(choice.joints)):
            raise InputError(f"units.position must be one number or {len(choice.joints)}, not {len(given)}.")
        return Unit("rad/s", False, True, given[choice.joints.index(joint) % len(given)], True)
    named = told.unit and f"{told.unit.removesuffix('/s')}/s"
    if not given and (named or _remarked(column)) and named not in SPEEDS:
        raise InputError(f"The unit of {column.label} is not known here. {_ASK_POSITION}")
    stated = given or named
    usual = "m/s" if _is_linear(column) else "rad/s"
    return Unit(stated or usual, not stated and not told.convention, bool(stated), of_position=True)


def _is_linear(column: Column) -> bool:
    """Whether the name is that of a Cartesian axis, or of a linear one. A `hip_x` turns about its axis."""
    key, said = words(column.meaning.joint), set(words(column.meaning.family))
    if not key or said & {"angle", "theta", "omega"}:
        return False
    if {"lin", "linear"} & set(key) or ("tcp" in key and key[-1] in ("0", "1", "2")):
        return True
    return re.fullmatch("v?[xyz]", key[-1]) is not None and set(key[:-1]) <= _CARTESIAN


def check_positions(log: Log, choice: Choice, units: list[tuple[Unit, Unit]]) -> None:
    """`log` is not yet differentiated. No arm's joint stands more than a turn from zero."""
    for j, (joint, pair) in enumerate(zip(choice.joints, units, strict=True)):
        top = float(np.abs(log.command[:, j]).max())
        if not choice.targets and pair[0].assumed and top > FASTEST_ASSUMED:
            raise InputError(
                f"{joint.command.label} reaches {top:.4g}, and nothing gives its unit. Give {_ASK}."
            )
        if choice.targets and pair[0].assumed and top > _FURTHEST_ASSUMED:
            raise InputError(
                f"These are positions, and {joint.command.label} reaches {top:.4g}. Nothing says whether "
                f"that is in degrees, millimetres, counts, or a share of the joint's range. {_ASK_POSITION}"
            )


def _remarked(column: Column) -> str | None:
    found = re.search(
        r"(?i)\b(?:deg(?:rees?)?\b(?! ?[CF]\b)(?:/s)?|rpm\b|[cm]?m/s\b(?![²^2]))|°/s", column.table.remarks
    )
    return found and found[0]


def position_size(position: Column, velocity: Unit) -> float | None:
    """With no unit of its own, a position is in the velocity's: degrees beside deg/s."""
    unit = f"{position.meaning.unit}/s" if position.meaning.unit else velocity.name
    if position.meaning.convention and not position.meaning.unit and not velocity.name.endswith("/s"):
        return 1.0
    return SPEEDS[unit][0] if unit in SPEEDS and unit.endswith(("/s", MIXED)) else None


def common_unit(units: list[Unit]) -> str:
    kinds = {SPEEDS[unit.name][1] for unit in units}
    return kinds.pop() if len(kinds) == 1 else MIXED


def cross_check(log: Log, choice: Choice, units: list[tuple[Unit, Unit]], notes: Notes) -> Log:
    """Refuse a guess of the reader's that the numbers contradict. Where it did not guess, only warn."""
    every = 1 + len(log.time) // 50_000
    u, v = log.command[::every], log.velocity[::every]
    if not np.abs([u, v]).max() < 1e100:
        return log
    for j, (joint, pair) in enumerate(zip(choice.joints, units, strict=True)):
        top = float(np.abs(u[:, j]).max())
        if all(unit.assumed for unit in pair) and top > FASTEST_ASSUMED:
            raise InputError(
                f"{joint.command.label} reaches {top:.4g}, and nothing gives its unit. Give {_ASK}; or "
                "command=position, if these are positions."
            )
    if not _check_order(u, v, choice, notes):
        for j, (joint, pair) in enumerate(zip(choice.joints, units, strict=True)):
            if np.abs(u[:, j]).max() > 0.01 * np.abs(u).max():
                _check_gain(u[:, j], v[:, j], joint, any(unit.assumed for unit in pair), notes)
    log = _check_position(log, notes)
    tops = np.abs(u).max(0) * [not any(unit.stated for unit in pair) for pair in units]
    if tops[j := int(tops.argmax())] > FASTEST_ASSUMED:
        notes.warn(
            f"{choice.joints[j].command.label} reaches {tops[j]:.4g}, which is read as {units[j][0].name} "
            f"and is fast for an arm. To correct or confirm that, give {_ASK}."
        )
    return log


def _check_order(u: np.ndarray, v: np.ndarray, choice: Choice, notes: Notes) -> bool:
    """Whether the velocities follow the commands far better in another order."""
    misfit = (u**2).sum(0)[:, None] - 2 * u.T @ v + (v**2).sum(0)
    if np.trace(misfit) <= 0.05 * (u**2).sum():
        return False
    from scipy.optimize import linear_sum_assignment

    rows, order = linear_sum_assignment(misfit)
    if misfit[rows, order].sum() >= 0.5 * np.trace(misfit):
        return False
    commands, velocities = [j.command for j in choice.joints], [choice.joints[k].velocity for k in order]
    doubt = (
        "The velocities follow the commands far better in the order "
        f"{', '.join(c.label for c in velocities)}. If that is the command's order, give "
        f"columns.command={override(commands)} columns.velocity={override(velocities)}"
    )
    if choice.by_order:
        raise InputError(doubt)
    notes.warn(doubt)
    return True


def _check_gain(u: np.ndarray, v: np.ndarray, joint: Joint, assumed: bool, notes: Notes) -> None:
    if not abs(u @ v) > 0.8 * np.linalg.norm(u) * np.linalg.norm(v):
        return
    gain = float(u @ v / (u @ u))
    if not 1 / 4 < abs(gain) < 4:
        doubt = (
            f"{joint.velocity.label} is about {gain:.3g} times {joint.command.label}. "
            "If their units differ, give units.command= and units.velocity=."
        )
        if assumed:
            raise InputError(doubt)
        notes.warn(doubt)
    elif gain < 0:
        notes.warn(f"{joint.velocity.label} has the opposite sign to {joint.command.label}.")


def _check_position(log: Log, notes: Notes) -> Log:
    """The position's rate of change is the one witness to the units of both time and velocity."""
    if log.position is None:
        return log
    k = np.arange(0, len(log.time) - 1, 1 + len(log.time) // 50_000)
    k = k[log.segment[k] == log.segment[k + 1]]
    moved = (log.position[k + 1] - log.position[k]).ravel()
    expected = (log.velocity[k] * (log.time[k + 1] - log.time[k])[:, None]).ravel()
    if not abs(moved @ expected) > 0.9 * np.linalg.norm(moved) * np.linalg.norm(expected):
        return log
    if 1 / 2 < (ratio := float(moved @ expected / (expected @ expected))) < 2:
        return log
    notes.warn(
        f"The position changes {ratio:.3g} times as fast as the velocity says, so it is not used. "
        "Check the units of time and velocity: units.time=, units.velocity=."
    )
    return replace(log, position=None)
