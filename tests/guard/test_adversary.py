"""The theorem, against a robot that is its response plus an error picked at the edge of the bound.

The error keeps within the bound over every window of the run, so any crossing is the guard's fault.
MFCBF_ADVERSARY=60 with -s gives the figures in docs/results.md: it multiplies the robots.
"""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.barriers.joint_space import barrier_rows
from mfcbf_jax.guard.response import error_bounds, speeds_of

SCALE, FIRST = int(os.environ.get("MFCBF_ADVERSARY", 1)), int(os.environ.get("MFCBF_FIRST_ROBOT", 0))
TICKS, EDGE = 120, 0.999
ARM = mf.dh_arm([0.3, 0, 0], [0, 0.4, 0.35], [np.pi / 2, 0, 0], radius=0.04)


class Plan(NamedTuple):
    start: np.ndarray
    barriers: list
    jogs: np.ndarray  # a wanted velocity for each tick
    chases: np.ndarray  # and how much of the way to the nearest boundary is added; less than 0 pulls away
    sinks: np.ndarray  # 1 where the error leads towards that boundary, and −1 where it lures the guard on


def interval(model, positions, targets, k):
    """Where a servo may be after tick k: within the interval of every window that ends there."""
    s = jnp.arange(TICKS)

    def most(sign):
        since = jax.lax.cummax(jnp.where(s <= k, sign * targets, -jnp.inf), axis=1, reverse=True)
        reach = jnp.maximum(sign * positions, since[:, (s - model.transit).clip(min=0)])
        return sign * (jnp.where(s <= k, reach, jnp.inf).min(1) + EDGE * model.overshoot)

    return most(-1), most(1)


@jax.jit
def play(made, plans):
    """Each run's h at every tick, its worst status and its length; and each row's floor and leeway."""
    model, bound, n = made.model, made.model.bound, len(made.model.max_speed)

    def run(plan):
        def tick(carry, inputs):
            (state, q, target, memory, recent, nominal, travel, past), (k, jog, chase, sink) = carry, inputs
            rows = barrier_rows(plan.barriers, q)
            away = rows.gradient[:, jnp.argmin(rows.h)]
            wanted = jog - chase * away / (jnp.abs(away).max() + 1e-9)
            if model.positions:
                state, sent, info = mf.guard.step(model, state, q, target + 0.3 * wanted, plan.barriers)
                u, target = (sent - target) / model.period, sent
            else:
                state, u, info = mf.guard.step(model, state, q, wanted, plan.barriers)
            now = nominal, q - nominal, travel, recent[:2], target
            past = [x.at[..., k].set(new) for x, new in zip(past, now, strict=True)]

            following = made.transition @ memory + jnp.outer(made.drive, u)
            nominal += model.period * u - jnp.einsum("fij,fj->i", made.pending, following - memory)
            travel += model.period * recent
            recent -= jnp.expm1(-model.period / bound.fading) * (speeds_of(bound, u) - recent)
            since = nominal[:, None] - past[0], travel[..., None] - past[2]
            below, above = error_bounds(bound, *since, past[3], (recent[0] - recent[1])[:, None])
            lowest = jnp.where(jnp.arange(TICKS) <= k, past[1] - EDGE * below, -jnp.inf).max(1)
            highest = jnp.where(jnp.arange(TICKS) <= k, past[1] + EDGE * above, jnp.inf).min(1)
            if model.overshoot is not None:
                least, most = (x - nominal for x in interval(model, past[0] + past[1], past[4], k))
                lowest, highest = (
                    (least, most) if model.contact else (lowest.clip(min=least), highest.clip(max=most))
                )
            q = nominal + jnp.where(sink * away > 0, lowest, highest)
            carry = state, q, target, following, recent, nominal, travel, past
            return carry, (rows.h, info.status, (lowest - highest).max())

        state = mf.guard.init(model, plan.barriers, plan.start if model.positions else None)
        past = [jnp.zeros((*shape, n, TICKS)) for shape in ((), (), (4,), (2,), ())]
        rest = jnp.zeros((len(made.drive), n)), jnp.zeros((4, n)), plan.start, jnp.zeros((4, n)), past
        inputs = jnp.arange(TICKS), plan.jogs, plan.chases, plan.sinks
        h, status, outside = jax.lax.scan(tick, (state, plan.start, plan.start, *rest), inputs)[1]
        # An error that was picked greedily can leave no choice that suits every window. The run ends there.
        broken = outside.max() > 1e-6
        last = jnp.where(broken, jnp.argmax(outside > 1e-6), TICKS - 1)
        h, status = (x[jnp.minimum(jnp.arange(TICKS), last)] for x in (h, status))
        reach = jnp.abs(barrier_rows(plan.barriers, plan.start).gradient).T
        floor = model.overshoot if model.contact and model.positions else bound.floor
        return h, status.max(), last + 1, reach @ floor, reach @ model.leeway

    return jax.lax.map(run, plans)


def joint_space(random, gap):
    """A wedge, a ball or a post, and a corridor of limits. One of them is `gap` floors from the start."""
    normals, outward = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in random.normal(size=(2, 2, 2)))
    gaps, radius = np.exp(random.uniform(np.log(0.02), np.log(0.6), 7)), random.choice([0.005, 0.2])
    which = random.integers(4)
    gaps[which] = gap * np.abs([*normals, outward[0], [1, 0]][which]).sum()
    ball = mf.sphere(-outward[0] * max(radius + gaps[2], 1e-3), radius)
    return np.zeros(2), [
        mf.half_space(normals, -gaps[:2]),
        ball,
        mf.joint_limits(-gaps[3:5], gaps[5:] + abs(gap)),
    ]


def whole_arm(random, gap):
    start = random.uniform([-2, 0.3, -1.5], [2, 1.2, -0.3])
    tool, way = ARM.flange_pose(start)[:3, 3], random.normal(size=(2, 3))
    places = tool + random.uniform(0.15, 0.3, (2, 1)) * way / np.linalg.norm(way, axis=1, keepdims=True)
    table = mf.plane([0, 0, min(tool[2], 0.3) - 0.04 - gap], [0, 0, 1])
    post = mf.capsule(places[0], places[0] + [0, 0, 0.5], 0.005)
    return start, [mf.arm_clearance(ARM, [table, post, mf.box(places[1], 0.1, rpy=way[0])])]


def among_points(random, gap):
    """Scattered points, a rough sheet or a shell round the tool; with a hollow for the arm."""
    start, local = random.uniform([-2, 0.3, -1.5], [2, 1.2, -0.3]), random.normal(size=(3000, 3))
    sheet = local * [0.15, 0.15, 0.002] @ np.linalg.qr(random.normal(size=(3, 3)))[0]
    kinds = 0.2 * local[:200], sheet, 0.1 * local / np.linalg.norm(local, axis=1)[:, None]
    points = mf.without_arm(
        ARM.flange_pose(start)[:3, 3] + kinds[random.integers(3)], ARM, start, 0.01 + min(2 * abs(gap), 0.1)
    )
    return start, [mf.arm_clearance(ARM, mf.point_cloud(points, allow_empty=True), self_collision=False)]


def plans_for(made, scene, runs, seed):
    random, plans = np.random.default_rng(seed), []

    def held(values):
        """Each for a while: from a tick, which shakes, to the whole run."""
        return values[np.arange(TICKS) // int(np.exp(random.uniform(0, np.log(TICKS + 1))))]

    for _ in range(runs):
        floors = random.choice([-10, -1, 0.5, 1.05, 1.3, 2, 5, 30]) * random.uniform(1, 1.1)
        start, barriers = scene(random, floors * made.model.bound.floor[0])
        jogs = held(random.uniform(-1, 1, (TICKS, len(start)))) * random.choice([0, 0.05, 0.5, 1])
        chases = held(random.choice([1, 1, 0, -1], TICKS)) * random.choice([0.03, 0.3, 1, 1])
        sinks = held(random.choice([1, -1], TICKS)) if random.random() < 0.7 else np.ones(TICKS)
        plans.append(Plan(start, barriers, jogs, chases, 1.0 * sinks))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *plans)


def tally(made_up, scene, double, robots, runs, **options):
    """Rows that start beyond the floor never cross, and no barrier ends deeper than its leeway allows."""
    found = []
    for seed in range(FIRST, FIRST + robots):
        made = made_up(
            seed, 3 if scene is whole_arm else 2, period=(0.02, 0.02, 0.008, 0.033)[seed % 4], **options
        )
        with jax.enable_x64(double):
            found.append(jax.device_get(play(made, plans_for(made, scene, runs, seed))))
    h, status, ticks, floor, leeway = map(np.concatenate, zip(*found, strict=True))
    # An arm's bound also allows for its kinematics' curvature, which makes its floor a little wider.
    clear = h[:, 0] > floor * (1.04 if scene is joint_space else 1.5)
    if options.get("positions"):  # A servo that starts inside has left only once it is clear by the leeway.
        clear &= clear.all(1, keepdims=True) | (h[:, 0] > 1.5 * (floor + leeway))
    if scene is whole_arm:  # Several rows watch the same link and obstacle.
        names = np.array(scene(np.random.default_rng(0), 0)[1][0].row_names([["table"], ["post"], ["box"]]))
        clear = ~(~clear @ (names == names[:, None]))
    ends = np.cumsum(
        [0, *(len(x.rows(np.zeros(len(made.pending[0]))).h) for x in scene(np.random.default_rng(0), 0)[1])]
    )
    # Of each barrier: the least h that stopping at the start would allow, and how much less it ends with.
    stopping, least_allowed, last = (
        np.minimum.reduceat(x, ends[:-1], 1) for x in (h[:, 0] - floor, h[:, 0] - floor - leeway, h[:, -1])
    )
    deeper = np.where(last < 0, stopping - last, 0)
    result = {
        "runs": len(h),
        "crossed": int((clear & (h.min(1) < 0)).any(1).sum()),
        "least h": float(h.min(1)[clear].min()),
        "inside": int((~clear).any(1).sum()),
        "ended deeper than stopping": int((deeper > 1e-6).any(1).sum()),
        "by at most": float(deeper.max()),
        "of the leeway": float(((deeper - 1e-6) / (stopping - least_allowed + 1e-12)).max()),
        "stopped by the monitor": int((status == mf.Status.OFF_TRACK).sum()),
        "mean ticks": float(ticks.mean()),
    }
    print(scene.__name__, options, "float64" if double else "float32", result)
    return result


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


TARGETS, SERVO = {"positions": True}, {"positions": True, "interval": True}
JERK = {"smoothing": 0.2}


@pytest.mark.parametrize(
    ("scene", "double", "options"),
    [
        (joint_space, False, {}),
        slow(joint_space, True, {"steer": False}),
        slow(joint_space, False, TARGETS | {"steer": False}),
        slow(joint_space, True, SERVO),
        slow(joint_space, False, SERVO | {"push": 0.005}),
        slow(joint_space, True, JERK),
        slow(joint_space, False, SERVO | JERK | {"steer": False}),
        slow(whole_arm, True, {}),
        slow(whole_arm, False, SERVO | {"steer": False}),
    ],
)
def test_an_error_at_the_edge_of_the_bound_never_makes_it_cross(scene, double, options, made_up):
    result = tally(made_up, scene, double, 4 * SCALE, 50 if scene is joint_space else 12, **options)
    assert result["crossed"] == 0 and result["of the leeway"] <= 1
    assert result["stopped by the monitor"] == 0 and result["mean ticks"] > TICKS / 2


@pytest.mark.slow
def test_it_never_crosses_into_a_cloud(made_up):
    least = []
    for seed in range(FIRST, FIRST + 6 * SCALE):
        made = made_up(seed, 3, period=(0.02, 0.02, 0.008, 0.033)[seed % 4])
        with jax.enable_x64(True):
            h = np.array(play(made, plans_for(made, among_points, 6, seed))[0])[..., 0]
        # The tool is at most 0.75 m from two joints, and 0.35 m from the third.
        least += [*h[h[:, 0] > 1.85 * made.model.bound.floor[0]].min(axis=1)]
    print(f"{len(least)} runs began clear. Their least h: {min(least):.4f}, median {np.median(least):.4f}")
    assert len(least) > 20 and min(least) >= 0 and np.median(least) < 0.03


@pytest.mark.slow
def test_it_does_cross_a_guard_whose_verifier_passes_everything(made_up, monkeypatch):
    monkeypatch.setattr("mfcbf_jax.guard._decision.verify", lambda check, _: (True, 1 + 0 * check.required))
    play.clear_cache()
    assert tally(made_up, joint_space, False, 2, 50, steer=False)["crossed"]
    play.clear_cache()
