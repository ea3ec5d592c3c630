"""What the `action` and the `state` of a robot-learning data set hold."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mfcbf_jax.logs.formats.table import Table
from mfcbf_jax.logs.names import INDEXED, Meaning, Role, meaning
from mfcbf_jax.logs.units import words

ACTIONS = ("action", "actions")
_STATES = ("observation.state", "observations.qpos", "obs.robot0_joint_pos", "obs.joint_pos", "qpos", "state")
_SPEEDS = {"vel", "velocity", "velocities", "qvel", "speed"}
_NO_MOTION = {"torque", "torques", "tau", "effort", "force", "load", "current", "acc", "acceleration"}
_NO_MOTION |= {"kp", "kd", "temp", "temperature", "voltage"}
_PLACES = {"pos", "position", "positions", "qpos"}


def with_roles(table: Table, names: Mapping[str, Sequence[str]], velocities: bool = False) -> Table:
    """Where there is an action and a state, those are the log: positions, unless the data set says not.

    Args:
        names: Of each array's elements, as far as the data set gives them.
        velocities: The arm takes velocities, whatever the names say.
    """
    arrays: dict[str, list[int]] = {}
    for k, column in enumerate(table.columns):
        arrays.setdefault(indexed[1] if (indexed := INDEXED.fullmatch(column)) else column, []).append(k)
    states = ("obs.robot0_joint_vel",) if velocities else _STATES
    action, state = (next((key for key in keys if key in arrays), None) for keys in (ACTIONS, states))
    if action is None or state is None:
        return table
    told = {k: Meaning() for k, name in enumerate(table.columns) if meaning(name).role != "time"}
    sides: tuple[tuple[str, Role, Role], ...] = (
        (action, "target", "command"),
        (state, "position", "velocity"),
    )
    for key, position, velocity in sides:
        columns = arrays[key]
        given = next((x for x in (names.get(key), names.get(action)) if x and len(x) == len(columns)), None)
        for k, name in zip(columns, given or map(str, range(len(columns))), strict=True):
            if not given and int(name) == len(arrays[state]) == len(columns) - 1:
                name = "gripper"
            parts = set(words(name))
            if parts & _NO_MOTION and not parts & (_PLACES | _SPEEDS):
                continue
            role = velocity if velocities or parts & _SPEEDS else position
            joint = re.sub(rf"(?i)[._](?:{'|'.join(_PLACES | _SPEEDS)})$", "", name)
            told[k] = Meaning(role, key, joint, rank=3, origin="own")
    if any(meant.role == "target" and "gripper" not in meant.joint for meant in told.values()):
        # An arm on a mobile base is the arm's log, unless command=velocity asks for the base's.
        told = {k: replace(meant, minor=meant.role == "command") for k, meant in told.items()}
    return replace(table, meanings=told)


def as_exported(table: Table) -> Table:
    """An action and a state in a format of any other kind count only if no column is named as a command."""
    if table.meanings or table.topic or any(meaning(x).role in ("command", "target") for x in table.columns):
        return table
    return with_roles(table, {})


def robosuite_controllers(env_args: Any) -> dict[str, str]:
    """The type of each body part's controller. Before robosuite 1.5 there is one, the arm's."""
    try:
        config = json.loads(env_args)["env_kwargs"]["controller_configs"]
        config = config[0] if isinstance(config, list) else config
        parts = dict(config.get("body_parts", {"right": config}))
        parts = parts.pop("arms", {}) | parts
        return {name: str(part["type"]) for name, part in parts.items()}
    except (ValueError, TypeError, LookupError, AttributeError):  # not robosuite's
        return {}
