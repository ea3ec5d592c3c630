"""ROS bags and MCAP files: one table for each topic in use, on the recorder's clock."""

from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.formats.table import MAX_JOINTS, Table, check_size, frame_table
from mfcbf_jax.logs.formats.topics import CONTROLLER_STATE, Topic, open_topics

# Types whose fields have a known meaning. Topics of any other type are read only when they are named.
_STANDARD = {
    CONTROLLER_STATE,
    "control_msgs/msg/JointJog",
    "geometry_msgs/msg/Twist",
    "geometry_msgs/msg/TwistStamped",
    "nav_msgs/msg/Odometry",
    "sensor_msgs/msg/JointState",
    "std_msgs/msg/Float32MultiArray",
    "std_msgs/msg/Float64MultiArray",
}


def open_bag(
    path: Path, topics: Collection[str], mentions: Sequence[str], standard: bool
) -> tuple[list[Table], str]:
    """The tables of `topics`, of topics that begin one of `mentions`, and of `standard` types if asked.

    Also gives a list of all the bag's topics, for error messages.
    """
    with open_topics(path) as present:
        found = dict(sorted({"/" + t.name.lstrip("/"): t for t in present if t.count}.items()))
        contents = f"The topics of {path.name}:" + "".join(
            f"\n  {name}  {topic.kind}, {topic.count:,} messages{_fields(topic)}"
            for name, topic in islice(found.items(), 200)
        )
        if missing := [name for name in topics if name not in found]:
            raise InputError(f"{path.name} has no messages on {missing[0]}.\n{contents}")
        tables = []
        for name, topic in found.items():
            named = name in topics or any(
                text == name or text.startswith((f"{name}/", f"{name}.")) for text in mentions
            )
            if named or (standard and topic.kind in _STANDARD):
                check_size(f"{path.name}, topic {name},", rows=topic.count)
                tables.append(frame_table(f"{path.name}, topic {name}", _series(name, topic), name))
    return tables, contents


def _fields(topic: Topic) -> str:
    return f": {', '.join(topic.fields[:12])}" if topic.fields and topic.kind not in _STANDARD else ""


def _series(name: str, topic: Topic) -> list[pl.Series]:
    def rows() -> Iterator[dict[str, Any]]:
        for received, message in topic.messages():
            row = {"time": received}
            _flatten(message, f"{name}/", row)
            yield row

    frames, remaining = [], rows()
    while batch := list(islice(remaining, 10_000)):
        frames.append(pl.from_dicts(batch, infer_schema_length=None))
    return pl.concat(frames, how="diagonal_relaxed").get_columns()


def _flatten(message: Any, prefix: str, row: dict[str, Any]) -> None:
    for name, value in (message if isinstance(message, dict) else vars(message)).items():
        if isinstance(value, int | float):
            row[prefix + name] = float(value)
        elif isinstance(value, np.ndarray):
            if 0 < len(value) <= MAX_JOINTS and name != "covariance":
                row[prefix + name] = value.astype(float, copy=False).tolist()
        elif isinstance(value, list):
            if value and isinstance(value[0], str):
                row[prefix + name] = value
            elif value and isinstance(value[0], int | float | None):  # as JSON has them
                _flatten({name: np.array(value, float)}, prefix, row)
            elif len(value) <= MAX_JOINTS:
                _flatten({f"{name}[{k}]": item for k, item in enumerate(value)}, prefix, row)
        elif name == "stamp" and hasattr(value, "nanosec"):
            row[prefix + name] = value.sec * 1_000_000_000 + value.nanosec
        elif not isinstance(value, str | None):
            _flatten(value, f"{prefix}{name}.", row)
