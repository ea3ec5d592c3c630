"""Which command goes with which measurement, and each joint's place, number and name."""

import re
from dataclasses import dataclass

from mfcbf_jax.logs.columns.lookup import Column
from mfcbf_jax.logs.formats.joint_names import UR_JOINTS, ur_number
from mfcbf_jax.logs.formats.sources import natural_order
from mfcbf_jax.logs.formats.table import MAX_JOINTS
from mfcbf_jax.logs.names import TWIST_AXES
from mfcbf_jax.logs.units import words

GRIPPER = re.compile("(?i)finger|gripper|knuckle|jaw")


@dataclass(frozen=True)
class Signal:
    columns: list[Column]
    ordered: bool = False  # by the user
    typed: bool = False

    @property
    def keys(self) -> list[str]:
        return [column.meaning.joint for column in self.columns]

    @property
    def rank(self) -> float:
        told = self.columns[0].meaning
        # Humble's controller state has each field twice.
        return told.rank - 0.5 * bool(re.search(r"(desired|actual)\.(velocities|positions)", told.family))


def in_order(family: list[Column]) -> list[Column]:
    """A UR's joints from base to wrist, numbers and axes in their order, and other names as they come.

    Several URs come arm by arm. A data set keeps the order that its policies use, unless it is one UR's.
    """
    keys = [column.meaning.joint for column in family]
    known = {key: number for key in keys if (number := _standard_number(key)) is not None}
    if len(known) < min(6, len(set(keys))):  # other arms have an elbow too
        known = {}
    several = len(set(known.values())) < len(known)
    if family[0].table.meanings and (several or not known):
        return family
    arms = [_arm_of(key) if several and key in known else "" for key in keys]
    stems = [re.sub(r"\d+|(?<![a-z])[xyz]$", "", key) for key in keys]
    places = [
        (key not in known, arms.index(arm), known.get(key, MAX_JOINTS), stems.index(stem), natural_order(key))
        for key, arm, stem in zip(keys, arms, stems, strict=True)
    ]
    return [family[k] for k in sorted(range(len(family)), key=places.__getitem__)]


def _arm_of(key: str) -> str:
    """The prefix of a UR's joint."""
    return re.split("|".join(UR_JOINTS), "_".join(words(key)))[0]


def _standard_number(key: str) -> int | None:
    return TWIST_AXES.index(key) if key in TWIST_AXES else ur_number(key)


def alike_keys(one: list[str], other: list[str]) -> tuple[list[str], list[str]]:
    """Two signals' joints, without a prefix that only one side has, as in `target_1` and `robot_actual_1`."""

    def bare(keys: list[str], others: list[str]) -> list[str]:
        prefix = set.intersection(*(set(key.split()) for key in keys)) - set(" ".join(others).split())
        return [" ".join(word for word in key.split() if word not in prefix) for key in keys]

    for first, second in ((bare(one, other), other), (one, bare(other, one))):
        if sorted(first) == sorted(second):
            return first, second
    return one, other


def pair_up(command: Signal, velocity: Signal) -> list[tuple[Column, Column | None]]:
    """Each command with its velocity; nothing if the two are not about the same joints."""
    u, v = alike_keys(command.keys, velocity.keys)
    distinct = len(set(u)) == len(u) and len(set(v)) == len(v)
    if command.ordered and velocity.ordered:
        return list(zip(command.columns, velocity.columns, strict=True)) if len(u) == len(v) else []
    counted = [[str(k + base) for k in range(len(u))] for base in (0, 1)]
    if distinct and set(u) & set(v) and not (u in counted and v in counted):
        return [
            (c, velocity.columns[v.index(k)] if k in v else None)
            for k, c in zip(u, command.columns, strict=True)
        ]
    # The measurements may include a gripper's, which has its own command.
    arm = [column for column in velocity.columns if ur_number(column.meaning.joint) is not None]
    if len(arm) != 6:
        arm = [c for c in velocity.columns if not GRIPPER.search(c.meaning.joint)]
    others = arm if len(arm) == len(u) else velocity.columns
    in_ros = "/" in command.columns[0].meaning.family
    plausible = distinct and (
        (u in counted and v in counted)
        or (in_ros and u in counted and not set(v) & set(TWIST_AXES))
        or (len(u) == 1 and "" in u + v)
    )
    if len(u) == len(others) and (plausible or command.typed or velocity.typed):
        return list(zip(command.columns, others, strict=True))
    return []


def labels_of(paired: list[tuple[Column, Column | None]], columns: list[Column]) -> list[tuple[int, str]]:
    """Each joint's number and name."""

    def naming(command: Column, measured: Column | None) -> Column:
        key = measured.meaning.joint if measured else ""
        prefixed = set() < set(command.meaning.joint.split()) < set(key.split())
        return measured if measured and key and not key.isdecimal() and not prefixed else command

    named = [naming(u, v) for u, v in paired]
    keys = [column.meaning.joint for column in named]
    numbers = [_standard_number(key) for key in keys]
    if all(key.isdecimal() and len(key) < 3 for key in keys):
        told = named[0].meaning
        family = {
            c.meaning.joint for c in columns if c.table is named[0].table and c.meaning.family == told.family
        }
        # UR's names and ours count from 0 even if joint 0 is left out; speed1, speed2 count from 1.
        base = int("1" in family and "0" not in family and told.rank < 4)
        numbers = [int(key) - base for key in keys]
        keys = [""] * len(keys)
    known = [number for number in numbers if number is not None and number >= 0]
    if len(set(known)) < len(keys):
        known = list(range(len(keys)))
    return list(zip(known, keys if len(keys) > 1 or named[0].meaning.convention else [""], strict=True))
