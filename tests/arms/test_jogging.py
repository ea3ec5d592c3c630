"""The whole path: steps on six joints, a certificate, then random jogging in a cluttered cell."""

import jax
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.guard.compiled import guard_model
from mfcbf_jax.sim.loops import in_common_shape, make_loop
from mfcbf_jax.sim.step_log import record_steps
from mfcbf_jax.trials import cells
from mfcbf_jax.trials.stress import judge_in_cells


@pytest.mark.parametrize("settings", [{"lag": 0.05}, cells.LOOPS["ringing"]])
@pytest.mark.slow
def test_jogging_behind_the_guard_comes_close_and_touches_nothing(settings):
    loop = make_loop(6, **settings)
    certificate = mf.learn_certificate(record_steps(loop, jax.random.key(0), 30), mf.Settings(learner=None))
    verdict = judge_in_cells("guard", guard_model(certificate), 5, in_common_shape(loop, 4), [1])
    assert verdict.least > 0 and verdict.rest < 0.008 and verdict.stopped == 0
    assert verdict.slide > 0.3 * np.mean(certificate.data.speed)
