"""Which columns are the command, the velocity and their clocks. Two equally good choices are an error."""

import contextlib
import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.columns._controller_state import by_output, output_doubt
from mfcbf_jax.logs.columns._pairing import GRIPPER, Signal, alike_keys, in_order, labels_of, pair_up
from mfcbf_jax.logs.columns.clock import is_fraction
from mfcbf_jax.logs.columns.hints import example
from mfcbf_jax.logs.columns.lookup import Column, catalogue, listing, override, select, summary
from mfcbf_jax.logs.formats.table import MAX_JOINTS, NotALog, Table, listed
from mfcbf_jax.logs.names import Meaning
from mfcbf_jax.logs.options import Options

_EITHER = "Nothing says whether {} holds velocities or positions. Give command=velocity or command=position."
_KINDS = {
    "command": "commanded velocity",
    "velocity": "measured velocity",
    "target": "target position",
    "position": "measured position",
}


@dataclass(frozen=True)
class Joint:
    number: int
    name: str
    command: Column
    velocity: Column  # or the measured position, where that stands in for it
    position: Column | None


@dataclass(frozen=True)
class Choice:
    joints: list[Joint]
    clocks: dict[Column, Column]  # of each command and velocity; empty if the rate is given
    columns: list[Column]  # all there are
    by_order: bool  # the reader paired them by their order, for want of names
    doubts: list[str]
    targets: bool = False  # the commands are target positions
    derived: bool = False  # the measurements are positions
    fraction: Column | None = None  # of a second, beside a clock of whole seconds that has no name

    def without(self, blank: Sequence[Column], options: Options) -> "Choice | None":
        """The next best choice, if the signals of these columns turn out to hold nothing."""
        gone = {(c.table, c.meaning.family, c.meaning.role) for c in blank}
        columns = [
            replace(c, meaning=Meaning()) if (c.table, c.meaning.family, c.meaning.role) in gone else c
            for c in self.columns
        ]
        with contextlib.suppress(NotALog):
            other = _first_that_fits(columns, options)
            used = {column.number for joint in other.joints for column in (joint.command, joint.velocity)}
            return other if used.isdisjoint(column.number for column in blank) else None
        return None


class _Unnamed(NotALog):
    """A way to read the log that fails at its first step, and so says least about it."""


def choose(tables: Sequence[Table], options: Options, topics: str = "") -> Choice:
    columns = catalogue(tables)
    try:
        return _first_that_fits(columns, options)
    except NotALog as error:
        if topics and options.open_choice() and not options.columns:
            how = f"{topics}\nChoose two: topics.command=/TOPIC topics.velocity=/TOPIC"
        else:
            how = f"{listing(columns)}\n{example(columns, options, bool(topics))}"
            how = f"{topics}\n{how}" if topics and options.open_choice() else how
        raise NotALog(f"{error}\n{how}") from None


def _first_that_fits(columns: list[Column], options: Options) -> Choice:
    """Velocities if there are any; else velocity commands and positions; else positions alone."""
    columns = by_output(columns)
    options = _with_position_topic(columns, options)
    given = {*options.columns, *options.topics}
    if options.command == "position":
        return _choose(columns, options, "target", "position")
    ways = [("command", "velocity")]
    if "velocity" not in given:
        if "position" in given or not any(c.meaning.role == "velocity" and c.meaning.rank for c in columns):
            ways.append(("command", "position"))
        if options.command is None:
            ways.insert(0 if any(c.meaning.minor for c in columns) else 2, ("target", "position"))
    errors = []
    for sent, measured in ways:
        try:
            choice = _choose(columns, options, sent, measured)
        except NotALog as error:
            errors.append(error)
            continue
        command = choice.joints[0].command.meaning
        # Beside positions, a bare "setpoint" may be either kind.
        if measured == "velocity" or options.command or (command.role == sent and command.rank):
            return choice
        errors.insert(0, NotALog(_EITHER.format(summary([j.command for j in choice.joints]))))
    raise next((error for error in errors if not isinstance(error, _Unnamed)), errors[0])


def _with_position_topic(columns: list[Column], options: Options) -> Options:
    """`topics.velocity` names the measurement, which is a position if its velocities are of no use."""
    if "velocity" not in options.topics or "velocity" in options.columns or "position" in options.topics:
        return options
    roles = {c.meaning.role for c in _in_topic(columns, options.topics["velocity"])}
    commands = _in_topic(columns, options.topics["command"]) if "command" in options.topics else columns
    takes_positions = options.command is None and any(c.meaning.minor for c in commands)
    if "position" not in roles or ("velocity" in roles and not takes_positions):
        return options
    options = copy.copy(options)
    options.topics = {role.replace("velocity", "position"): topic for role, topic in options.topics.items()}
    return options


def _in_topic(columns: list[Column], topic: str) -> list[Column]:
    return [c for c in columns if c.table.topic == topic or c.name.startswith(f"{topic}/")]


def _choose(columns: list[Column], options: Options, sent: str, measured: str) -> Choice:
    commands = _signals(sent, columns, options)
    velocities = _signals(measured, columns, options)
    top = max(signal.rank for signal in commands)
    pairs = [
        (command, velocity)
        for command in commands
        for velocity in velocities
        if command.rank == top and not set(command.columns) & set(velocity.columns)
    ]
    if not pairs:
        raise NotALog("The command and the velocity must be different columns.")
    fitting = [pair for pair in pairs if pair_up(*pair)] or pairs[:1]
    command = _only("command", list({id(pair[0]): pair[0] for pair in fitting}.values()))
    merit = {id(v): (v.columns[0].table is command.columns[0].table, v.rank) for _, v in fitting}
    velocity = _only(measured, [v for _, v in fitting if merit[id(v)] == max(merit.values())])
    if not (paired := pair_up(command, velocity)):
        raise NotALog(
            f"The joints of {summary(command.columns)} are not those of {summary(velocity.columns)}."
        )
    if len(paired) > MAX_JOINTS:
        raise NotALog(f"These are {len(paired)} joints, and the limit is {MAX_JOINTS}.")

    by_key = all(v is None or u.meaning.joint == v.meaning.joint for u, v in paired)
    labels = labels_of(paired, columns)
    places = _positions(columns, options, velocity) if measured == "velocity" else {}
    joints, doubts, wanted = [], [], _wanted(labels, options)
    grippers = [k for k in wanted if any(c and GRIPPER.search(c.meaning.joint) for c in paired[k])]
    learning = sent == "target" or command.columns[0].table.meanings
    if learning and options.joints is None and 0 < len(grippers) < len(wanted):
        wanted = [k for k in wanted if k not in grippers]
        names = listed([paired[k][0].meaning.joint for k in grippers])
        doubts.append(f"The gripper ({names}) is left out: it stalls on what it holds. joints= can keep it.")
    for k in wanted:
        u, v = paired[k]
        if v is None:
            raise NotALog(
                f"{u.label} has no {_KINDS[measured]}. Leave it out with joints=, or choose the columns."
            )
        joints.append(Joint(*labels[k], u, v, places.get(v)))

    spare = [v for v in velocity.columns if v not in {v for _, v in paired}]
    if spare and options.joints is None and not command.typed and spare[0].meaning.joint.isdecimal():
        doubts.append(f"There is no command for {summary(spare)}, so it is left out.")
    own = {u.meaning.joint for u, _ in paired}
    base = [c.meaning.joint for c in columns if c.meaning.minor and c.table.meanings]
    if sent == "target" and (base := [name for name in base if name not in own]):
        doubts.append(f"Left out, as they take velocities and the arm takes positions: {listed(base)}.")
    doubts += filter(None, [output_doubt(command.columns[0])])
    by_order = not by_key and not (command.ordered and velocity.ordered)
    clocks, fraction = _clocks(joints, columns, options)
    return Choice(
        joints, clocks, columns, by_order, doubts, sent == "target", measured == "position", fraction
    )


def _signals(role: str, columns: list[Column], options: Options) -> list[Signal]:
    """The user's choice, or else each family of columns that could play `role`."""
    given = {*options.columns, *options.topics}
    option = {"target": "command"}.get(role, role)
    if role == "position" and "position" not in given and options.command == "position":
        option = "velocity"
    topic = options.topics.get(option)
    if topic:
        columns = _in_topic(columns, topic)
        if not columns:
            raise NotALog(f"There is no topic {topic}.")
    if option in options.columns:
        chosen, ordered = select(f"columns.{option}", options.columns[option], columns)
        if len(set(chosen)) < len(chosen):
            raise NotALog(f"columns.{option} names a column twice.")
        return [Signal(chosen if ordered else in_order(chosen), ordered, True)]
    usable = [column for column in columns if not column.superseded]
    found = [column for column in usable if column.meaning.role == role]
    if not found and role in ("target", "position"):  # a bare "goal" or "actual"
        bare = "command" if role == "target" else "velocity"
        found = [c for c in usable if c.meaning.role == bare and not c.meaning.rank and options.command]
    if topic and not found:
        found = [c for c in usable if c.meaning.role in ("command", "velocity") or c.array.endswith("/data")]
    families: dict[object, list[Column]] = {}
    for column in found:
        families.setdefault((column.table, column.meaning.family), []).append(column)
    if not families:
        raise _Unnamed(f"No column is named as the {_KINDS[role]}.")
    return [Signal(in_order(family)) for family in families.values()]


def _wanted(labels: list[tuple[int, str]], options: Options) -> list[int]:
    if options.joints is None:
        return sorted(range(len(labels)), key=lambda k: labels[k])
    places = {str(part): k for k, label in enumerate(labels) for part in label if part != ""}
    chosen = [places.get(str(joint)) for joint in options.joints]
    if None in chosen or len(set(chosen)) < len(chosen):
        have = listed([f"{number} ({name})" if name else number for number, name in labels], MAX_JOINTS)
        raise InputError(f"joints={options.joints} must be different joints of the log, which has: {have}.")
    return sorted((k for k in chosen if k is not None), key=lambda k: labels[k])


def _only(role: str, signals: list[Signal]) -> Signal:
    if len(signals) > 1:
        rivals = [
            f"{summary(signal.columns)} (columns.{role}={override(signal.columns)})" for signal in signals
        ]
        raise NotALog(f"The {role} could be {listed(rivals, 6, ' or ')}.")
    return signals[0]


def _positions(columns: list[Column], options: Options, velocity: Signal) -> dict[Column, Column]:
    """The position that goes with each velocity. A log needs none."""
    if "position" in options.columns:
        chosen, _ = select("columns.position", options.columns["position"], columns)
        if len(chosen) != len(velocity.columns):
            raise NotALog(f"columns.position must be {len(velocity.columns)} columns, as the velocity is.")
        if not velocity.ordered:
            named = {column.meaning.joint: column for column in chosen}
            alike = sorted(named) == sorted(velocity.keys)
            chosen = [named[key] for key in velocity.keys] if alike else in_order(chosen)
        return dict(zip(velocity.columns, chosen, strict=True))
    home = velocity.columns[0]
    found = [
        c for c in columns if c.meaning.role == "position" and c.table is home.table and not c.superseded
    ]
    if home.meaning.role != "velocity" or not found:
        return {}
    family = max(
        found, key=lambda c: (c.meaning.rank, c.meaning.family[:-9] in home.meaning.family)
    ).meaning.family
    found = [c for c in found if c.meaning.family == family]
    keys, wanted = alike_keys([c.meaning.joint for c in found], velocity.keys)
    by_joint = dict(zip(keys, found, strict=True))
    return {v: by_joint[key] for v, key in zip(velocity.columns, wanted, strict=True) if key in by_joint}


def _clocks(
    joints: list[Joint], columns: list[Column], options: Options
) -> tuple[dict[Column, Column], Column | None]:
    """Each signal's clock; and the fraction, if `columns.time` is whole seconds and their fraction."""
    given, fraction = options.columns.get("time", []), None
    untimed = not given and not any(c.meaning.role == "time" for c in columns)
    if options.rate_hz is not None or (untimed and joints[0].velocity.table.rate):
        return {}, None
    if len(given) == 1 and re.fullmatch(r"\d+:\d+|\[?\d+,\d+\]?", str(given[0])):
        given = [column.number for column in select("columns.time", given, columns)[0]]
    with contextlib.suppress(NotALog):
        pair = select("columns.time", given, columns)[0]
        if len(given) == len(pair) == 2 and pair[0].table is pair[1].table and pair[0] is not pair[1]:
            cells = pair[0].table.load([column.index for column in pair])
            if is_fraction(*(cells[column.index] for column in pair)):
                given, fraction = given[:1], pair[1]
    if len(given) > 2:
        raise NotALog(
            "columns.time is one column, or two: seconds and nanoseconds, or a clock for each signal."
        )

    @cache
    def clock(table: Table, side: str) -> Column:
        own = [column for column in columns if column.table is table]
        if given:
            item = given[0 if side == "command" else -1]
            try:
                found, _ = select("columns.time", [item], own)
            except NotALog:
                found, _ = select("columns.time", [item], columns)
            if len(found) != 1:
                raise NotALog(f"columns.time={item} must be one column.")
            return found[0]
        for pool in (own, columns) if options.join else (own,):
            times = [c for c in pool if c.meaning.role == "time" and c.meaning.side in (side, "")]
            if times := times or [c for c in pool if c.meaning.role == "time"]:
                return max(
                    times, key=lambda c: (c.meaning.side == side, c.meaning.rank, c.meaning.unit == "s")
                )
        if index := next(filter(_is_index_of_dates, own), None):
            return index
        raise NotALog(f"No column of {table.name} is named as the time. If there is none, give rate_hz=.")

    sides = [(j.command, "command") for j in joints] + [(j.velocity, "measured") for j in joints]
    clocks = {column: clock(column.table, side) for column, side in sides}
    if set(clocks) & set(clocks.values()):
        raise NotALog("The time cannot be a command or a velocity too.")
    return clocks, fraction


def _is_index_of_dates(column: Column) -> bool:
    """pandas saves an index without a name."""
    if column.name != "__index_level_0__" and (column.index or column.name not in ("", "Unnamed: 0")):
        return False
    cells = column.table.load([column.index])[column.index]
    return cells.dtype.is_temporal() or all(":" in str(cell) for cell in cells.drop_nulls().head(5))
