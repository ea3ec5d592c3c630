"""Joints known by name. ROS messages list them in an order that can change from one to the next."""

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from mfcbf_jax.logs.formats.table import MAX_JOINTS, Table
from mfcbf_jax.logs.names import INDEXED, meaning

UR_JOINTS = ("shoulder_pan", "shoulder_lift", "elbow", "wrist_1", "wrist_2", "wrist_3")


def follow_joint_names(table: Table) -> Table:
    """Add `velocity.elbow` and the like for each array `velocity[k]` that has an array of names beside it."""
    arrays: dict[str, dict[int, int]] = {}
    for k, name in enumerate(table.columns):
        if indexed := INDEXED.fullmatch(name):
            arrays.setdefault(indexed[1], {})[int(indexed[2])] = k
    columns, followed = list(table.columns), {}
    origins: dict[int, dict[int, pl.Series]] = {}  # for each new column: an old one, and the rows it gives
    for stem, slots in arrays.items():
        if not (listing := re.fullmatch(r"(?i)(|.*[./])(?:joint_)?names?", stem)):
            continue
        loaded = table.load(list(slots.values()))
        names = {slot: loaded[k] for slot, k in slots.items() if loaded[k].dtype == pl.String}
        joints = dict.fromkeys(
            j for column in names.values() for j in column.unique(maintain_order=True) if j
        )
        if len(joints) > 4 * MAX_JOINTS:
            continue
        places = {
            joint: {slot: rows for slot, column in names.items() if (rows := column.eq_missing(joint)).any()}
            for joint in joints
        }
        for array, members in arrays.items():
            first = min(members.values())
            if not array.startswith(listing[1]) or meaning(columns[first], table.topic).role in (
                None,
                "time",
            ):
                continue
            for joint in joints:
                if held := {members[slot]: rows for slot, rows in places[joint].items() if slot in members}:
                    followed[len(columns)], origins[len(columns)] = (first, joint), held
                    columns.append(f"{array}.{joint}")
                    # Chosen by its number, a slot stays with the joint that it holds first.
                    origins |= {old: held for old, rows in held.items() if rows[0]}

    def load(wanted: Sequence[int]) -> dict[int, pl.Series]:
        loaded = table.load(sorted({old for k in wanted for old in origins.get(k, [k])}))
        for k in origins.keys() & set(wanted):
            choices = (pl.when(rows).then(loaded[old]) for old, rows in origins[k].items())
            loaded[k] = pl.select(pl.coalesce(choices)).to_series()
        return loaded

    return replace(table, columns=columns, load=load, followed=followed) if followed else table


def ur_number(joint: str) -> int | None:
    """Which joint of a Universal Robots arm has this name, with any prefix."""
    text = re.sub(r"[\W_]+", "_", joint.lower()).removesuffix("_joint")
    return next((k for k, name in enumerate(UR_JOINTS) if text.endswith(name)), None)
