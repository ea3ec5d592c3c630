"""The topics of a ROS bag or an MCAP file, and their decoded messages."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mcap.reader import McapReader, make_reader
from mcap.records import Channel, Schema
from rosbags.highlevel import AnyReader
from rosbags.interfaces import Connection
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.msg import normalize_msgtype

from mfcbf_jax.errors import InputError

CONTROLLER_STATE = "control_msgs/msg/JointTrajectoryControllerState"
Messages = Iterator[tuple[int, Any]]  # each with the time of its recording, in ns


@dataclass(frozen=True)
class Topic:
    name: str
    kind: str
    count: int
    fields: list[str]  # where they are known without decoding a message
    messages: Callable[[], Messages]


def _state_definition(points: str, multi_dof: bool) -> str:
    lines = ["std_msgs/Header header", "string[] joint_names"]
    lines += [f"trajectory_msgs/JointTrajectoryPoint {point}" for point in points.split()]
    if multi_dof:
        lines += ["string[] multi_dof_joint_names"]
        lines += [
            f"trajectory_msgs/MultiDOFJointTrajectoryPoint multi_dof_{point}" for point in points.split()
        ]
    return "\n".join(lines)


# Up to Humble a .db3 bag stores no definitions. These are the layouts that control_msgs has had.
_UNSTORED = {
    CONTROLLER_STATE: [
        _state_definition("reference feedback error output desired actual", True),
        _state_definition("reference feedback error output", True),
        _state_definition("desired actual error", True),
        _state_definition("desired actual error", False),
    ],
    "control_msgs/msg/JointJog": [
        "std_msgs/Header header\nstring[] joint_names\nfloat64[] displacements\nfloat64[] velocities\n"
        "float64 duration"
    ],
}


@contextmanager
def open_topics(path: Path) -> Iterator[list[Topic]]:
    if path.suffix == ".mcap" and path.is_file():
        with path.open("rb") as file:
            # rosbags reads only the MCAP files that ROS 2 itself writes.
            if (mcap := make_reader(file)).get_header().profile != "ros2":
                yield _mcap_topics(mcap)
                return
    with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
        definitions = reader.typestore.fielddefs
        yield [
            Topic(
                name,
                kind := str(info.msgtype),
                info.msgcount,
                [field for field, _ in definitions[kind][1]] if kind in definitions else [],
                partial(_bag_messages, reader, info.connections),
            )
            for name, info in reader.topics.items()
        ]


def _bag_messages(reader: AnyReader, connections: list[Connection]) -> Messages:
    decoders: dict[str, Callable[[bytes], object]] = {}
    for connection, received, raw in reader.messages(connections):
        if connection.msgtype not in decoders:
            decoders[connection.msgtype] = _decoder(reader, connection.topic, connection.msgtype, raw)
        yield received, decoders[connection.msgtype](raw)


def _decoder(reader: AnyReader, topic: str, kind: str, first: bytes) -> Callable[[bytes], object]:
    if kind in reader.typestore.fielddefs:
        return lambda raw: reader.deserialize(raw, kind)
    for definition in _UNSTORED.get(kind, ()):
        store = get_typestore(Stores.ROS2_HUMBLE)
        store.register(get_types_from_msg(definition, kind))
        try:
            store.deserialize_cdr(first, kind)
        except Exception:  # another layout's bytes fail in many ways
            continue
        return lambda raw: store.deserialize_cdr(raw, kind)
    raise InputError(
        f"The bag does not store the definition of {kind}, the type of {topic}. "
        "Record with `ros2 bag record -s mcap`, or rewrite it as MCAP with `ros2 bag convert`."
    )


def _mcap_topics(reader: McapReader) -> list[Topic]:
    counts: Counter[str] = Counter()
    kinds = {}
    for schema, channel, _ in reader.iter_messages(log_time_order=False):
        counts[channel.topic] += 1
        kinds[channel.topic] = schema.name if schema else channel.message_encoding
    return [
        Topic(
            name,
            normalize_msgtype(kind) if "/" in kind else kind,
            counts[name],
            [],
            partial(_mcap_messages, reader, name),
        )
        for name, kind in kinds.items()
    ]


def _mcap_messages(reader: McapReader, topic: str) -> Messages:
    decoders: dict[int, Callable[[bytes], object]] = {}
    for schema, channel, message in reader.iter_messages([topic]):
        if channel.id not in decoders:
            decoders[channel.id] = _mcap_decoder(schema, channel)
        yield message.log_time, decoders[channel.id](message.data)


def _mcap_decoder(schema: Schema | None, channel: Channel) -> Callable[[bytes], object]:
    if channel.message_encoding == "json":
        return json.loads
    if schema is None or schema.encoding not in ("ros1msg", "ros2msg"):
        raise InputError(
            f"{channel.topic} is encoded as {schema.encoding if schema else channel.message_encoding}. "
            "Of MCAP's encodings, ROS 1, ROS 2 and JSON are read. Export the topic as CSV."
        )
    store, kind = get_typestore(Stores.EMPTY), normalize_msgtype(schema.name)
    store.register(get_types_from_msg(schema.data.decode(), kind))
    decode = store.deserialize_ros1 if schema.encoding == "ros1msg" else store.deserialize_cdr
    return lambda raw: decode(raw, kind)
