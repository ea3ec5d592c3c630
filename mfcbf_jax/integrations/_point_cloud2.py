"""The points in a ROS `PointCloud2`. This needs no ROS: any object with the message's fields will do."""

from typing import Any

import numpy as np
from jaxtyping import Float

from mfcbf_jax.errors import InputError

_DATATYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), 1))  # as in `PointField`


def points_of(message: Any) -> Float[np.ndarray, "count 3"]:
    """Row by row, in the message's own frame. A hole is NaN, also where a driver marks it by zeros."""
    fields = {field.name: field for field in message.fields}
    shape, steps = (message.height, message.width), (message.row_step, message.point_step)
    if 0 in shape:
        return np.zeros((0, 3), np.float32)
    if missing := [axis for axis in "xyz" if axis not in fields]:
        raise InputError(f"it has no field {missing[0]}, only {', '.join(fields) or 'none'}")
    row = message.width * message.point_step  # Some publishers leave the step of a lone row at zero.
    if message.height > 1 and message.row_step < row:
        raise InputError(f"its row_step of {message.row_step} is shorter than a row, {row} bytes")
    if len(message.data) < (size := (message.height - 1) * message.row_step + row):
        raise InputError(f"its {shape[0]} by {shape[1]} points take {size} bytes, not {len(message.data)}")
    columns = []
    for field in map(fields.__getitem__, "xyz"):
        if field.datatype not in _DATATYPES:
            raise InputError(f"its field {field.name} has the unknown datatype {field.datatype}")
        dtype = np.dtype((">" if message.is_bigendian else "<") + _DATATYPES[field.datatype])
        if field.offset + dtype.itemsize > message.point_step:
            raise InputError(f"its field {field.name} ends beyond the point_step of {message.point_step}")
        columns.append(np.ndarray(shape, dtype, message.data, field.offset, steps))
    with np.errstate(over="ignore", invalid="ignore"):
        points = np.array(columns, np.float32).reshape(3, -1)
    points[:, ~points.any(axis=0)] = np.nan
    return points.T
