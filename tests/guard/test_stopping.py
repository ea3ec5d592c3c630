from dataclasses import replace

import jax
import numpy as np
import pytest

from mfcbf_jax.cbf.command import FilterInfo
from mfcbf_jax.guard import stopping
from mfcbf_jax.guard.compiled import guard_model


@pytest.mark.parametrize("name", ["lag", "twin", "delayed", "uneven", "ringing", "gentle"])
@pytest.mark.parametrize("hold", [None, 0.2])
def test_the_boxes_hold_the_whole_path_between_their_vertices(name, hold, certified, drive):
    """With no error bound, against the plant at every tick, after random commands."""

    class Script:
        def reset(self):
            pass

        def __call__(self, q, wanted, barriers, time):
            return wanted, FilterInfo(0, 0)

    model, random = guard_model(certified(name), hold=hold), np.random.default_rng(0)
    nothing = {
        term: 0 * getattr(model.bound, term)
        for term in ("floor", "ahead", "behind", "aside", "quick", "timing", "creep")
    }
    model, reach = replace(model, bound=model.bound._replace(**nothing)), 0.002 * model.acceleration.min()
    for _ in range(6):
        sent = [np.zeros(2)]
        for target in np.repeat(
            random.choice([-0.95, 0.3, 0.95], (5, 2)), random.integers(5, 120, 5), axis=0
        ):
            sent.append(stopping.ramp_towards(sent[-1], target, reach))
        with jax.enable_x64(True):
            paths = jax.device_get(_paths(model, np.pad(sent, ((600 - len(sent), 0), (0, 0)))))
        # Each run's own boxes; and after the hold, a stop that is harder than planned within those of both.
        held, own_stop = model.hold + model.cushion, reach / model.braking_ratio
        for own, wait, fall in (
            (slice(16), 0, reach),
            (slice(16, 32), held + model.braking_delay, own_stop),
            (slice(32), held, reach),
        ):
            left = 1 - (np.arange(1500) - wait / 0.002).clip(min=0) * fall / np.abs(sent[-1]).max()
            commands = iter([*sent[:-1], *(left.clip(min=0)[:, None] * sent[-1])])
            q = drive(Script(), name, lambda t, q, commands=commands: next(commands), 3).q[len(sent) - 1 :]
            ways = random.normal(size=(20, 2))
            allowed = (ways @ paths.center[:, own] + np.abs(ways) @ paths.spread[:, own]).max(1)
            assert ((ways @ (q - q[0]).T).max(1) < allowed + 0.001 * np.abs(ways).sum(1)).all()


@jax.jit
def _paths(model, sent):
    def tick(motion, command):
        return stopping.advance(model, motion, command, model.period)[0], None

    motion = jax.lax.scan(tick, stopping.at_rest(model), sent[:-1])[0]
    return stopping.stopping_paths(model, motion, stopping.coasting_of(model, motion), sent[-1])
