"""The guard with the certificate of a real SO-101, on the episodes that were recorded from it.

With -s this gives the figures in docs/positions.md.
"""

import jax
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.logs.trajectories import select

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
EPISODES = range(4)
COUNT, FRICTION = 2 * np.pi / 4096, 0.015
TABLE = -0.06  # metres: the log has no offsets, and taken as it is, its tool goes below the base
ROOM = 0.03  # metres
UNFOLDED = -0.7  # radians of the shoulder: half way from its rest to its work


@pytest.fixture(scope="module")
def log(real_logs):
    return mf.read_log(real_logs / "so101_lerobot", units={"position": "deg"})


@jax.jit
def error_shares(model, positions, targets):
    """What the monitor makes of each reading, if the recorded targets are sent in place of the guard's.

    The first of them is sent too: it does not stand yet, and may be far from the arm.
    """

    def tick(state, row):
        q, target = row
        state, own, info = mf.guard.step(model, state, q, target, [])
        sent = state.sent + (target - own) / model.period
        return state._replace(sent=sent, targets=state.targets._replace(sent=target)), info.error_share

    return jax.lax.scan(tick, mf.guard.init(model, []), (positions, targets))[1]


@pytest.mark.parametrize("episode", EPISODES)
def test_learned_on_three_episodes_the_monitor_never_stops_the_fourth(episode, log):
    rows = log.trial == episode
    model = mf.guard_model(mf.learn_certificate(select(log, ~rows)))
    positions, targets = log.position[rows], log.target[rows]
    # Episode 0 begins with a jump at ten times the certified speed, which the guard would have spread out.
    # No reading says what the arm would have done then, so that replay begins once the arm has settled.
    jumps = (np.abs(targets[0] - positions[0]) > model.max_speed * model.period + model.sag_spread).any()
    first = round(0.5 / model.period) if jumps else 0
    shares = error_shares(model, positions[first:], targets[first:])
    print(f"episode {episode}: at most {shares.max():.2f} of the bound, from tick {first} on")
    assert 0.1 < shares.max() <= 1 and jumps == (episode == 0)


def followed(start, targets, guard=None):
    """The path of a simulated servo that is three ticks late, and sticks; and the guard's worst status."""
    path, sent, worst = [start], [start] * 3, mf.Status.PASSED
    for target in targets:
        if guard:
            target, info = guard(np.rint(path[-1] / COUNT) * COUNT, target)
            worst = max(worst, info.status)
        sent.append(target)
        gap = sent[-4] - path[-1]
        path.append(path[-1] + 0.8 * (gap - gap.clip(-FRICTION, FRICTION)))
    return np.array(path), worst


def test_every_episode_unfolds_in_good_time_and_keeps_to_its_path_where_it_has_room(log, robots):
    arm = mf.urdf_arm(robots / "so_arm_description/urdf/so101.urdf", tip="gripper_link")
    cell = mf.arm_clearance(arm, mf.plane([0, 0, TABLE], [0, 0, 1]))
    guard = mf.make_guard(mf.learn_certificate(log), cell)
    clearance = jax.jit(jax.vmap(lambda q: mf.barrier_values(cell, q).min()))
    tool = jax.jit(jax.vmap(lambda q: arm.flange_pose(q)[:3, 3]))
    for episode in EPISODES:
        start, targets = log.position[log.trial == episode][0], log.target[log.trial == episode][:372]
        guard.reset(start)
        (free, _), (guarded, worst) = followed(start, targets), followed(start, targets, guard)
        late = (np.argmax(guarded[:, 1] > UNFOLDED) - np.argmax(free[:, 1] > UNFOLDED)) * log.period
        off = np.linalg.norm(tool(guarded) - tool(free), axis=1)[clearance(free) > ROOM]
        millimetres = np.round(1e3 * np.percentile(off, [50, 90]), 1)
        print(f"episode {episode}: {late:.2f} s late; off by {millimetres} mm (median, 90th percentile)")
        assert worst == mf.Status.FILTERED and guarded[:, 1].max() > UNFOLDED and late <= 1.5
        assert len(off) > 100 and np.median(off) <= 0.015
        h = clearance(guarded)
        assert h.min() >= min(h[0], 0) - 1e-6
