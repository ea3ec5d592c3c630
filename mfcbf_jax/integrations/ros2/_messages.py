"""Between ROS messages and arrays."""

import math
from array import array
from collections.abc import Sequence

import numpy as np
from sensor_msgs.msg import JointState, PointCloud2, PointField
from std_msgs.msg import Header

from mfcbf_jax.errors import InputError
from mfcbf_jax.robot.interface import State


def seconds_of(header: Header) -> float:
    return header.stamp.sec + header.stamp.nanosec / 1e9


def state_of(message: JointState, joints: Sequence[str]) -> State:
    """The joints by name. A velocity that is not given is NaN."""
    positions, velocities = (
        dict(zip(message.name, x, strict=False)) for x in (message.position, message.velocity)
    )
    if missing := [name for name in joints if not math.isfinite(positions.get(name, math.nan))]:
        raise InputError(f"The last joint state had no position for {', '.join(missing)}.")
    q, velocity = (np.array([x.get(name, math.nan) for name in joints]) for x in (positions, velocities))
    return State(seconds_of(message.header), q, velocity)


def cloud_message(points: np.ndarray, header: Header) -> PointCloud2:
    fields = [
        PointField(name=axis, offset=4 * k, datatype=PointField.FLOAT32, count=1)
        for k, axis in enumerate("xyz")
    ]
    data = array("B", points.astype("<f4").tobytes())  # rclpy would check any other type byte by byte
    shape = {"height": 1, "width": len(points), "point_step": 12, "row_step": len(data)}
    return PointCloud2(header=header, fields=fields, data=data, is_dense=True, **shape)
