"""The whole path: steps on the six-joint twin, a learned design, then random jogging in a cluttered cell.

MFCBF_JOG_RUNS=1000 gives the figures in docs/results.md.
"""

import os

import jax
import numpy as np

import mfcbf_jax as mf
from mfcbf_jax.certify.pipeline import Settings, certify
from mfcbf_jax.sim.loops import make_loop, start, step
from mfcbf_jax.sim.step_log import record_steps

RUNS, SECONDS, CHANGES = int(os.environ.get("MFCBF_JOG_RUNS", 10)), 8.0, 8
ARM = mf.ur_arm("ur5e").with_capsule("tool", [0, 0, 0.04], [0, 0, 0.15], 0.04)


def cluttered_cell(rng):
    """A table, two walls, and five each of spheres, posts and crates within the arm's reach."""
    angle, reach = rng.uniform(0, 2 * np.pi, 15), rng.uniform(0.45, 0.9, 15)
    places = np.c_[reach * np.cos(angle), reach * np.sin(angle), rng.uniform(0.05, 0.9, 15)]
    balls, posts, crates = np.split(places, 3)
    shapes = [
        mf.plane([[0, 0, 0], [0.7, 0, 0], [0, 0.7, 0]], [[0, 0, 1], [-1, 0, 0], [0, -1, 0]]),
        mf.sphere(balls, rng.uniform(0.02, 0.12, 5)),
        mf.capsule(posts * [1, 1, 0], posts, rng.uniform(0.01, 0.05, 5)),
        mf.box(crates, rng.uniform(0.03, 0.3, (5, 3)), rng.uniform(-3, 3, (5, 3))),
    ]
    return mf.arm_clearance(ARM, shapes)


def random_run(rng, safe, speed):
    """A cell, a pose outside every margin, and commands with the times at which they begin."""
    while True:
        cell, pose = cluttered_cell(rng), rng.uniform(-np.pi, np.pi, 6)
        if safe(pose, np.zeros(6), cell)[1].status is mf.Status.PASSED:
            commands = np.clip(rng.uniform(-1.5, 1.5, (CHANGES, 6)), -speed, speed)
            return cell, pose, commands, rng.uniform(0, SECONDS, CHANGES - 1)


def test_jogging_with_a_learned_design_touches_nothing():
    twin, key = make_loop(6, acceleration=5.8, lag=0.048), jax.random.key(0)
    design = certify(record_steps(twin, key), Settings(learner=None)).certificate
    rng, speed = np.random.default_rng(0), np.array(design.data.speed)
    safe = mf.make_filter(cluttered_cell(rng), design.alpha, design.margin, speed, design.joint_alpha)
    cells, poses, commands, switches = zip(*(random_run(rng, safe, speed) for _ in range(RUNS)), strict=True)
    commands, switches = np.array(commands), np.array(switches)

    least, statuses = np.full(RUNS, np.inf), np.zeros(len(mf.Status), int)
    with jax.enable_x64(True):
        advance = jax.jit(jax.vmap(lambda state, u: step(twin, state, u, key)))
        state = jax.jit(jax.vmap(lambda pose: start(twin, pose)))(np.array(poses))
        for time in np.arange(0, SECONDS, twin.period):
            desired = commands[range(RUNS), (time > switches).sum(axis=1)]
            u, infos = zip(*map(safe, jax.device_get(state).q, desired, cells), strict=True)
            least = np.minimum(least, [info.h_min for info in infos])
            statuses += np.bincount([info.status for info in infos], minlength=len(mf.Status))
            state = advance(state, np.array(u))
    print(f"α {design.alpha:.3g}, margin {design.margin:.3g}, {(least <= 0).sum()} of {RUNS} touch")
    print(f"least h {least.min():.4f} in run {least.argmin()}, median {np.median(least):.4f}")
    print({kind.name: int(statuses[kind]) for kind in mf.Status})
    assert least.min() > 0
    assert np.median(least) < 0.05
    assert statuses[mf.Status.FILTERED] > 0.5 * statuses.sum()
    assert statuses[mf.Status.INVALID] == 0
