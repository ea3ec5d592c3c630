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
