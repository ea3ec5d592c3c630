"""Cylinders, against Coal, against a search along the segment, and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mfcbf_jax as mf
from mfcbf_jax.arms.collision.approach import approach, support_planes

COUNT = 40
CAN = mf.cylinder([0, 0, -0.2], [0, 0, 0], 0.2)


def cases(on_grid, seed=0):
    """On a coarse grid, parallel, end-on, touching, crossing and zero-length segments are common."""
    random = np.random.default_rng(seed)
    if on_grid:
        start, span, base = random.integers(-2, 3, (3, COUNT, 3)) / 4
        span[::3] *= np.eye(3)[random.integers(3, size=len(span[::3]))]
        axis = np.eye(3)[random.integers(3, size=COUNT)] * random.choice([-1, -0.25, 0.5], (COUNT, 1))
        return start, span, mf.cylinder(base, base + axis, random.integers(0, 3, COUNT) / 4)
    start, span, base, axis = random.uniform(-0.5, 0.5, (4, COUNT, 3))
    thin, narrow = 10 ** (random.uniform(-3, 0, (2, COUNT)) * random.integers(0, 2, (2, COUNT)))
    ends = np.float32([base, base + axis * thin[:, None]])  # or a thin disc tilts in single precision
    return start, span, mf.cylinder(*ends, 0.3 * narrow)


def signed_distance(shape, points):
    length = np.linalg.norm(shape.end - shape.start, axis=-1)
    axis, offset = (shape.end - shape.start) / length[:, None], points - (shape.start + shape.end) / 2
    side = np.linalg.norm(np.cross(offset, axis), axis=-1) - shape.radius
    cap = abs((offset * axis).sum(-1)) - length / 2
    return np.hypot(side.clip(0), cap.clip(0)) + np.maximum(side, cap).clip(max=0)


def searched(shape, start, span):
    """The least signed distance along each segment, by ternary search."""
    low, high = np.zeros((COUNT, COUNT, 1)), np.ones((COUNT, COUNT, 1))
    for _ in range(80):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        one, other = (signed_distance(shape, start[:, None] + t * span[:, None]) for t in (left, right))
        low, high = np.where((one > other)[..., None], (left, high), (low, right))
    return one


compiled_planes = jax.jit(support_planes)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("on_grid", [False, True])
def test_the_distance_is_never_overstated_and_is_tight(on_grid, seed):
    start, span, shape = cases(on_grid, seed)
    near, true = approach(shape, start.T, span.T), searched(shape, start, span)
    short = true - near.distance.min(axis=0)
    assert (true < 0).sum() > 10 and short.min() > -1e-12
    assert short[true > 1e-3].max() < 1e-6 and short.max() < 1e-4
    assert np.linalg.norm(near.normal, axis=0) == pytest.approx(1)

    *normal, distance, offset, _ = np.asarray(compiled_planes(shape, start.T, span.T))  # in single precision
    assert (distance - true).max() < 1e-6 and (true - distance).max() < 1e-4
    beyond = np.minimum(*(np.einsum("ksc,sk->sc", normal, end) for end in (start, start + span))) - offset
    assert (beyond - true).max() < 1e-6 and (true - beyond)[true > 5e-3].max() < 5e-5


@pytest.mark.parametrize("on_grid", [False, True])
def test_coal_agrees(on_grid):
    coal = pytest.importorskip("coal")
    start, span, shape = cases(on_grid)
    ours = approach(shape, start.T, span.T, watched=1).distance[0] - 0.01
    request = coal.DistanceRequest()
    request.gjk_tolerance = 1e-9

    def placed(one, axis):
        turn = Rotation.align_vectors(axis if axis.any() else [0, 0, 1], [0, 0, 1])[0]
        return coal.Transform3s(turn.as_matrix(), one + axis / 2)

    links = [(coal.Capsule(0.01, np.linalg.norm(s)), placed(a, s)) for a, s in zip(start, span, strict=True)]
    cans = [
        (coal.Cylinder(radius, np.linalg.norm(axis)), placed(a, axis))
        for a, axis, radius in zip(shape.start, shape.end - shape.start, shape.radius, strict=True)
    ]
    theirs = np.array([[coal.distance(*x, *y, request, coal.DistanceResult()) for y in cans] for x in links])
    assert ours.clip(0) == pytest.approx(theirs.clip(0), abs=2e-6)


def test_no_point_of_a_moving_cylinder_passes_its_support_plane():
    random = np.random.default_rng(1)
    start, span, still = cases(on_grid=False)
    shape = mf.cylinder(still.start, still.end, still.radius, *random.normal(size=(2, COUNT, 3)))
    *normal, _, offset, speed = np.asarray(compiled_planes(shape, start.T, span.T))
    for time in (0, 1e-3, 0.03, 1):
        ends = shape.start + time * shape.velocity, shape.end + time * (shape.velocity + shape.swing)
        spokes = np.cross(ends[1] - ends[0], random.normal(size=(200, COUNT, 3)))
        spokes *= (shape.radius / np.linalg.norm(spokes, axis=-1))[..., None]
        rims = np.vstack([end + spokes for end in ends])
        reach = np.einsum("ksc,pck->psc", normal, rims).max(axis=0)
        assert (reach - offset - time * speed).max() < 1e-5


def test_the_normal_and_the_velocity_give_the_rate_of_the_distance():
    random, step = np.random.default_rng(2), 1e-6
    start, span, still = cases(on_grid=False)
    first, second, moving, turning = random.normal(size=(4, COUNT, 3))
    first, second = (x * np.linalg.norm(still.end - still.start, axis=1)[:, None] for x in (first, second))

    def at(time):
        shape = mf.cylinder(
            still.start + time * first, still.end + time * second, still.radius, first, second
        )
        return approach(shape, (start + time * moving).T, (span + time * turning).T, watched=1)

    near = at(0.0)
    share = ((near.point[:, 0].T - start) * span).sum(-1) / (span**2).sum(-1)
    relative = (moving + share[..., None] * turning).T - near.velocity[:, 0]
    rate, clear = (near.normal[:, 0] * relative).sum(0), near.distance[0] > 1e-2
    tolerance = 2**-14 / 1e-2  # the normal's turn across the last bracket, at that distance
    differenced = (at(step).distance - at(-step).distance)[0] / (2 * step)
    assert rate[clear] == pytest.approx(differenced[clear], abs=tolerance)

    with jax.enable_x64(True):
        automatic = jax.jit(lambda time: jax.jvp(lambda t: at(t).distance[0], (time,), (1.0,))[1])(0.0)
    assert np.asarray(automatic)[clear] == pytest.approx(differenced[clear], abs=tolerance)


def test_gradients_are_finite_in_degenerate_cases(quick_compile):
    start, span, shape = cases(on_grid=True)

    def everything(*arguments):
        return sum(jnp.sum(part) for part in approach(*arguments))

    gradients = jax.jit(jax.grad(everything, (0, 1, 2)))(shape, start.T, span.T)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


@pytest.mark.parametrize("tilt", [-1e-3, 0, 1e-3])
@pytest.mark.parametrize("shape", [CAN, mf.cylinder([-0.2, 0, -0.1], [0.2, 0, -0.1], 0.1)])
def test_a_link_lying_over_an_end_or_along_the_side_is_watched_at_both_edges(shape, tilt):
    near = approach(shape, np.array([[-1], [0], [0.05 - tilt]]), np.array([[2], [0], [2 * tilt]]))
    assert sorted(near.point[0, 1:].ravel()) == pytest.approx([-0.2, 0.2], abs=0.004)
    assert near.distance[0].item() == pytest.approx(0.05 - 0.2 * abs(tilt), abs=1e-6)


def test_the_filter_stops_a_tool_just_over_a_flat_end(quick_compile):
    slide = mf.dh_arm([0], [0], [0], prismatic=[0], lower=-1, upper=1, radius=0)
    arm = slide.with_capsule("tool", [0.1, 0, 0], [0.1, 0, 0.1], 0.01)
    rising = mf.cylinder([0, 0, -0.2], [0, 0, 0], 0.2, velocity=[0, 0, 0.03], name="can")
    cell = mf.arm_clearance(arm, rising)
    u, _ = jax.jit(mf.filter_command)(cell, np.array([0.05]), np.array([-1.0]), 2.0, 0.0)
    assert u == pytest.approx(0.03 - 2 * 0.04, abs=1e-5)
    assert cell.named_values(np.array([0.05])) == (pytest.approx([0.04]), ["tool to can"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 0, 1], [0, 0, 1], 0.1), "no axis"),
        (([0, 0, 0], [0, 0, 1], -0.1), "cylinder's radius must not be negative"),
        (([0, 0], [0, 1], 0.1), "cylinder's start needs 3 coordinates"),
    ],
)
def test_a_faulty_cylinder_is_refused(arguments, cause):
    with pytest.raises(mf.InputError, match=cause):
        mf.cylinder(*arguments)
