"""Depth images to points, against closed forms and a ray caster. test_depth_guarded.py adds the guard."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import mfcbf_jax as mf
from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.benchmarks.rendering import intrinsics_of, looking_at, rendered
from mfcbf_jax.perception.removal import body_of

pytestmark = pytest.mark.filterwarnings("ignore:an arm can creep")

SIZE = 96, 72
INTRINSICS, FLAT = intrinsics_of(*SIZE), np.ones(SIZE[::-1])
# A ball of 10 cm radius that slides along y, a metre from the camera and half a metre before a wall.
SLIDE = mf.dh_arm([0], [0], [0], prismatic=[0], radius=None).mounted(rpy=[-np.pi / 2, 0, 0])
BALL = SLIDE.with_capsule("ball", 0, 0, 0.1)
POSE, WALL = looking_at([-1, 0, 0], [0, 0, 0]), mf.box([0.55, 0, 0], [0.1, 9, 9])


def seen(memory, y, things=(), pose=POSE, spoil=lambda depth: depth, **options):
    depth = rendered([WALL, *things, *body_of(BALL, [y])], pose, *SIZE)
    return mf.depth_points(spoil(depth), INTRINSICS, pose, BALL, [y], memory=memory, **options)


def gap(points, place):
    return np.linalg.norm(points - place, axis=1).min()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_each_point_projects_to_its_pixel_and_depth(seed):
    random, pose = np.random.default_rng(seed), np.eye(4)
    pose[:3] = np.column_stack([Rotation.random(random_state=seed).as_matrix(), random.normal(size=3)])
    matrix = np.array([[random.uniform(5, 20), 0, 5.2], [0, random.uniform(5, 20), 3.7], [0, 0, 1]])
    depth = random.choice([0, np.nan, np.inf, -np.inf, -1, *random.uniform(0.2, 5, 10)], (8, 12))
    row, column = np.nonzero(np.isfinite(depth) & (depth > 0))
    points = mf.depth_points(depth, matrix, pose)
    projected = matrix @ np.linalg.solve(pose, np.vstack([points.T, np.ones(len(points))]))[:3]
    np.testing.assert_allclose(projected, depth[row, column] * [column, row, row * 0 + 1], atol=1e-4)
    np.testing.assert_array_equal(mf.depth_points(depth[..., None], matrix.ravel(), pose), points)


def test_integers_have_a_scale_and_far_pixels_give_no_point():
    millimetres = np.array([[0, 1500, 65535], [700, 12000, 3000]], np.uint16)
    camera = (1, 1, 1, 0.5), np.eye(4)
    assert mf.depth_points(millimetres, *camera, scale=0.001)[:, 2] == pytest.approx([1.5, 0.7, 3])
    assert mf.depth_points(millimetres, *camera, scale=1e-4, max_depth=9)[:, 2].max() == pytest.approx(1.2)
    masked = np.ma.masked_equal(millimetres, 700)
    assert mf.depth_points(masked, *camera, scale=0.001, max_depth=2)[:, 2] == pytest.approx([1.5])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"depth": 800 * FLAT}, "millimetres"),
        ({"depth": (800 * FLAT).astype(np.uint16)}, "scale=0.001"),
        ({"scale": 0.001}, "scale is too small"),
        ({"scale": 0}, "positive"),
        ({"depth": 0 * FLAT, "max_holes": 1}, "all holes"),
        ({"depth": np.where(np.arange(96) < 9, FLAT, np.nan)}, "91% of the depth image is holes"),
        ({"depth": np.ones((72, 96, 3))}, "height, width"),
        ({"depth": FLAT.ravel()}, "height, width"),
        ({"depth": FLAT[:0]}, "height, width"),
        ({"depth": None}, "height, width"),
        ({"depth": [[1, 2], [3]]}, "rows differ"),
        ({"intrinsics": [[70, 0, 0], [0, 70, 0], [48, 36, 1]]}, "intrinsics must"),
        ({"intrinsics": np.zeros(9)}, "intrinsics must"),
        ({"intrinsics": [70, -70, 48, 36]}, "positive focal"),
        ({"pose": POSE[:3]}, "4 × 4"),
        ({"pose": POSE * np.nan}, "finite"),
        ({"pose": POSE.T}, "transposed"),
        ({"pose": POSE * [1.1, 1, 1, 1]}, "not rigid"),
        ({"pose": POSE * [1, -1, 1, 1]}, "mirror"),
        ({"pose": looking_at([-900, 0, 0], [0, 0, 0]), "cell": BALL, "q": [0]}, "900 m from the arm"),
        ({"cell": BALL}, "both cell and q"),
        ({"max_depth": 0}, "max_depth"),
        ({"memory": True}, "DepthMemory"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        mf.depth_points(**{"depth": FLAT, "intrinsics": INTRINSICS, "pose": POSE} | change)


def test_a_padding_needs_a_margin_or_a_memory():
    tight, wide = (mf.arm_clearance(BALL, mf.point_cloud([[1, 1, 1]], margin=x)) for x in (0, 0.03))
    for cell, options in (
        (wide, {"padding": 0.03}),
        (tight, {"padding": 0.03, "memory": mf.DepthMemory()}),
    ):
        assert len(mf.depth_points(FLAT, INTRINSICS, POSE, cell, [5], **options)) == FLAT.size
    with pytest.raises(InputError, match=r"creep.*margin=0.03, or give memory"):
        mf.depth_points(FLAT, INTRINSICS, POSE, tight, [5], padding=0.03)
    with pytest.raises(InputError, match="creep"):
        mf.depth_points(FLAT, INTRINSICS, POSE, tight, [5])
    with pytest.warns(UserWarning, match="can creep"):
        mf.depth_points(FLAT, INTRINSICS, POSE, BALL, [5])


def test_intrinsics_of_another_size_are_doubted():
    with pytest.warns(UserWarning, match="another size"):
        mf.depth_points(FLAT[::2, ::2], INTRINSICS, POSE)


def test_a_whole_arm_goes_and_all_the_room_stays():
    arm, q = mf.ur_arm("ur5e"), np.radians([0, -70, 90, -90, -90, 0])
    pose, floor = looking_at([-0.4, 1.2, 1.2], [-0.3, 0, 0.2]), mf.box([0, 0, -0.25], [9, 9, 0.1])
    empty, depth = (rendered([floor, *x], pose, *SIZE) for x in ([], body_of(arm, q)))
    points = mf.depth_points(depth, INTRINSICS, pose, arm, q)
    assert len(points) == (depth == empty).sum() < depth.size - 200
    np.testing.assert_allclose(points[:, 2], -0.2, atol=1e-5)


@pytest.mark.parametrize("spoil", [lambda x: x, lambda x: np.where(x < 1.2, 0, x)], ids=["lit", "all holes"])
def test_the_wall_behind_the_arm_is_remembered(spoil):
    memory = mf.DepthMemory()
    seen(memory, 0.4, spoil=spoil)
    memory = pickle.loads(pickle.dumps(memory))
    for _ in range(3):
        assert gap(seen(memory, 0.0, spoil=spoil), [0.5, 0, 0]) < 0.02
    assert gap(seen(None, 0.0, spoil=spoil), [0.5, 0, 0]) > 0.14


@pytest.mark.parametrize("x", [-0.3, 0.3], ids=["before the arm", "behind it"])
def test_what_has_left_is_forgotten_as_soon_as_that_can_be_seen(x):
    memory, place = mf.DepthMemory(), [x, 0, 0]
    assert gap(seen(memory, 0.4, [mf.box(place, 0.05)]), place) < 0.04
    assert (gap(seen(memory, 0.0), place) < 0.04) == (x > 0)
    assert gap(seen(memory, 0.4), place) > 0.19


def test_a_hole_away_from_the_arm_keeps_nothing():
    memory = mf.DepthMemory()
    seen(memory, 0.4, [mf.box([0, -0.3, 0], 0.05)])
    assert gap(seen(memory, 0.4, spoil=lambda x: np.where(np.arange(96) > 50, 0, x)), [0, -0.3, 0]) > 0.3


def test_a_moving_camera_remembers_in_place_and_piles_nothing_up():
    memory = mf.DepthMemory()
    for y in np.linspace(0.5, 0, 30):
        points = seen(memory, y, pose=looking_at([-1 - y, y / 3, y / 5], [0, 0, 0]))
        assert len(points) <= FLAT.size
    np.testing.assert_allclose(points[:, 0], 0.5, atol=1e-5)
    assert gap(points, [0.5, 0, 0]) < 0.03


def test_noise_does_not_wear_away_what_is_within_the_padding():
    memory, random, plate = (
        mf.DepthMemory(),
        np.random.default_rng(0),
        mf.box([0, -0.115, 0], [0.3, 0.01, 0.3]),
    )
    options = {"pose": looking_at([-0.7, 0.5, 0], [0, 0, 0]), "padding": 0.03}
    options["spoil"] = lambda depth: depth + random.normal(0, 0.005, depth.shape)
    seen(memory, 0.2, [plate], **options)
    near = [(np.linalg.norm(seen(memory, 0, [plate], **options), axis=1) < 0.125).sum() for _ in range(30)]
    assert near[-1] >= near[0] > 10


class TestBlocked:
    SPACE, SPACING = mf.box([0, 0, 0], [0.9, 2.4, 0.4]), 0.025
    SCREEN = mf.box([-0.3, -0.2, 0], [0.01, 0.14, 2])  # Its shadow spans y from -0.19 to -0.39 at x = 0.

    def memory(self):
        return mf.DepthMemory(self.SPACE, self.SPACING)

    @pytest.mark.parametrize(
        ("unseen", "options"),
        [
            ([0, -0.29, 0], {"things": [SCREEN]}),
            ([0, -0.29, 0], {"spoil": lambda depth: np.where(abs(np.arange(96) - 70) < 8, 0, depth)}),
            ([0, -0.9, 0], {}),
            ([0.35, 0.4, 0], {}),
        ],
        ids=["a shadow", "a hole", "out of view", "never seen behind the arm"],
    )
    def test_every_way_into_unseen_space_passes_a_point(self, unseen, options):
        tree = cKDTree(seen(self.memory(), 0.3, **options))
        # From seen space, and from all round outside the box.
        for start in [[0, 0, 0], *3 * Rotation.random(50, random_state=0).apply([1, 0, 0])]:
            assert tree.query(np.linspace(start, unseen, 600))[0].min() < self.SPACING
        assert tree.query([0, 0, 0])[0] > 0.1

    def test_the_arms_shadow_stays_free_once_it_was_seen_to_be(self):
        memory = self.memory()
        assert gap(seen(memory, 0.0), [0.3, 0, 0]) < 0.12
        seen(memory, 0.35)
        assert gap(seen(memory, 0.0), [0.3, 0, 0]) > 0.19

    def test_lone_holes_and_what_may_be_touched_are_not_blocked(self):
        lone = np.random.default_rng(0).random(FLAT.shape) < 0.05
        assert gap(seen(self.memory(), 0.4, spoil=lambda x: np.where(lone, 0, x)), [0, -0.1, 0]) > 0.3
        reach = mf.sphere([0, -0.29, 0], 0.15)
        assert gap(seen(self.memory(), 0.3, [self.SCREEN], touching=reach), [0, -0.29, 0]) > 0.1

    def test_a_shadow_on_the_arm_refuses_that_image_only(self):
        memory = self.memory()
        seen(memory, 0.3)
        before = seen(memory, -0.29)
        with pytest.raises(InputError, match="the arm is in unseen space"):
            seen(memory, -0.29, [self.SCREEN])
        np.testing.assert_array_equal(seen(memory, -0.29), before)

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ((mf.sphere([0, 0, 0], 1),), "one box"),
            ((mf.box(np.eye(3), 1),), "one box"),
            ((mf.box([0, 0, 0], 800),), "in metres"),
            ((SPACE, 0), "spacing"),
        ],
    )
    def test_bad_input_is_named(self, arguments, message):
        with pytest.raises(InputError, match=message):
            mf.DepthMemory(*arguments)
