"""Removing the arm from points, against the cell's own distances and against SciPy's rotations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import mfcbf_jax as mf
from mfcbf_jax.errors import InputError
from mfcbf_jax.perception.removal import without_arm

ARM = mf.ur_arm("ur5e").with_capsule("tool", [0, 0, 0.04], [0, 0, 0.15], 0.03)
HOME = np.radians([0, -90, 90, -90, -90, 0])
GRIPPER = """<robot name="gripper"><link name="base"/>
<link name="hand"><collision><geometry><sphere radius="0.02"/></geometry></collision></link>
<link name="finger"><collision><geometry><sphere radius="0.01"/></geometry></collision></link>
<joint name="turn" type="continuous"><parent link="base"/><child link="hand"/><axis xyz="0 0 1"/></joint>
<joint name="slide" type="prismatic"><parent link="hand"/><child link="finger"/><origin xyz="0 0 0.1"/>
<axis xyz="1 0 0"/><limit lower="0" upper="0.08"/></joint></robot>"""


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.floats(0, 0.05), st.sampled_from([np.float32, np.float64]))
def test_exactly_the_points_within_the_padding_go(seed, padding, dtype):
    random = np.random.default_rng(seed)
    q = random.uniform(-3, 3, 6)
    points = (ARM.frames(q)[1:, :3, 3] + random.normal(0, 0.07, (100, 6, 3))).reshape(-1, 3).astype(dtype)
    points = points[np.linalg.norm(points, axis=1) > 0.3]  # The cell does not measure the base.
    cell = mf.arm_clearance(ARM, mf.sphere(points, 0.0))
    clear = cell.distances(q)[0].min(axis=0) > padding
    kept = without_arm(points, cell, q, padding)
    assert kept.dtype == dtype and 0 < clear.sum() < len(points)
    np.testing.assert_array_equal(kept, points[clear])


def test_the_base_an_ignored_link_and_the_load_go_too():
    cell = mf.arm_clearance(ARM, mf.plane([0, 0, 0], [0, 0, 1]), ignore=["tool"])
    tool, load = (ARM.flange_pose(HOME) @ [[0, 0], [0, 0], [0.15, 0.3], [1, 1]])[:3].T
    points = [[0.05, 0, 0.01], tool, load, [np.nan, 0, 0], [0, np.inf, 0]]
    np.testing.assert_array_equal(without_arm(points, cell, HOME), [load])
    assert without_arm(points, cell.with_load([0, 0, 0.25], [0, 0, 0.3], 0.02), HOME).shape == (0, 3)


def test_a_finger_goes_where_it_is_or_else_over_its_whole_travel(tmp_path):
    (tmp_path / "gripper.urdf").write_text(GRIPPER)
    cell = mf.arm_clearance(mf.urdf_arm(tmp_path / "gripper.urdf", tip="hand"))
    closed, opened = points = [[0, 0, 0.1], [0, 0.08, 0.1]]
    assert without_arm(points, cell, [np.pi / 2]).tolist() == []
    assert without_arm(points, cell.with_opening(0.08), [np.pi / 2]).tolist() == [closed]
    assert without_arm(points, cell.with_opening(0.0), [np.pi / 2]).tolist() == [opened]


def test_what_may_be_touched_goes():
    points = np.random.default_rng(0).uniform(-1, 1, (40, 500, 3))
    (x, y, z), rpy, far = points.T, [0.3, -0.5, 1.0], ARM.mounted([9, 0, 0])
    in_box = Rotation.from_euler("xyz", rpy).inv().apply(points.reshape(-1, 3) - 0.1).reshape(points.shape)
    for shape, within in [
        (mf.sphere([[0.5, 0, 0], [-0.5, 0, 0]], 0.4), (abs(x) - 0.5) ** 2 + y**2 + z**2 < 0.16),
        (mf.capsule([0, 0, -0.3], [0, 0, 0.3], 0.5), x**2 + y**2 + (abs(z) - 0.3).clip(0) ** 2 < 0.25),
        (mf.cylinder([0, 0, -0.3], [0, 0, 0.3], 0.5), (x**2 + y**2 < 0.25) & (abs(z) < 0.3)),
        (mf.box([0.1] * 3, [0.4, 0.8, 1.2], rpy), (abs(in_box) < [0.2, 0.4, 0.6]).all(axis=2).T),
        (mf.plane([0, 0, 0.2], [0, 1, 1]), y + z < 0.2),
    ]:
        np.testing.assert_array_equal(without_arm(points, far, HOME, touching=shape), points[~within.T])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": np.zeros((3, 5))}, "shape"),
        ({"cell": [ARM]}, "arm_clearance"),
        ({"q": HOME[:5]}, "6 joints"),
        ({"q": HOME * np.nan}, "finite"),
        ({"padding": -0.01}, "padding"),
        ({"padding": 20}, "metres"),
        ({"cell": mf.arm_clearance(ARM, mf.point_cloud([[1, 1, 1]])), "padding": 0.02}, "margin=0.02"),
        ({"touching": "table"}, "touching takes"),
        ({"touching": mf.sphere([0, 0], 1)}, "three dimensions"),
        ({"touching": mf.sphere([0, 0, np.nan], 1)}, "not finite"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        without_arm(**{"points": np.ones((5, 3)), "cell": ARM, "q": HOME} | change)
