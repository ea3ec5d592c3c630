"""A `PointCloud2`'s bytes, against `struct`. These need no ROS."""

import struct
from array import array
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfcbf_jax as mf
from mfcbf_jax.integrations._point_cloud2 import points_of

CODES = " bBhHiIfd"  # by datatype


def message_of(points, datatypes=(7, 7, 7, 7), order=("x", "y", "z", "rgb"), gap=0, row_gap=0, big=False):
    fields, layout = [], ">" if big else "<"
    for name, datatype in zip(order, datatypes, strict=True):
        fields.append(SimpleNamespace(name=name, offset=struct.calcsize(layout), datatype=datatype))
        layout += CODES[datatype] + "x" * gap
    data = b""
    for row in points:
        for point in row:
            data += struct.pack(
                layout, *(dict(zip("xyz", point, strict=True)).get(name, 9) for name in order)
            )
        data += b"\xff" * row_gap
    shape = {"height": len(points), "width": len(points[0]), "row_step": len(data) // len(points)}
    return SimpleNamespace(
        fields=fields, data=array("B", data), point_step=struct.calcsize(layout), is_bigendian=big, **shape
    )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 5)),
    datatypes=st.tuples(*[st.integers(1, 8)] * 4),
    order=st.permutations(["x", "y", "z", "rgb"]),
    gap=st.integers(0, 5),
    row_gap=st.integers(0, 7),
    big=st.booleans(),
)
def test_any_layout_gives_the_same_points(shape, **layout):
    points = np.random.default_rng(0).integers(1, 128, (*shape, 3))
    np.testing.assert_array_equal(points_of(message_of(points.tolist(), **layout)), points.reshape(-1, 3))


def test_holes_are_nan_however_they_are_marked():
    points = points_of(message_of([[[0, 0, 0], [np.nan] * 3], [[0, 0, -0.5], [0.25, 1, 2]]]))
    np.testing.assert_array_equal(points, [[np.nan] * 3, [np.nan] * 3, [0, 0, -0.5], [0.25, 1, 2]])
    assert points_of(message_of([[]])).shape == (0, 3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fields": [SimpleNamespace(name="range")]}, "no field x, only range"),
        ({"fields": [SimpleNamespace(name=x, datatype=0) for x in "xyz"]}, "unknown datatype 0"),
        ({"point_step": 10}, "z ends beyond"),
        ({"row_step": 16}, "shorter than a row"),
        ({"height": 3}, "take 96 bytes, not 64"),
    ],
)
def test_a_broken_message_is_refused(changes, words):
    message = message_of(np.ones((2, 2, 3)).tolist())
    vars(message).update(changes)
    with pytest.raises(mf.InputError, match=words):
        points_of(message)
