"""Many environments at once: the masked reset, the gradient, and training behind the guard."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfcbf_jax as mf

WALL = mf.half_space([-1, 0], -0.5)


def test_a_masked_reset_renews_only_the_environments_that_are_named(made_up):
    model, done = made_up(0, positions=True).model, np.array([True, False, True])
    targets = np.arange(6.0).reshape(3, 2)
    fresh = jax.vmap(lambda target: mf.guard.init(model, WALL, target))(targets)
    used = jax.tree.map(jnp.ones_like, fresh)
    mapped = jax.vmap(lambda state, *rest: mf.guard.reset(model, state, WALL, *rest))(used, done, targets)
    for found in (mapped, mf.guard.reset(model, used, WALL, done, targets)):
        for leaf, new, old in zip(*map(jax.tree.leaves, (found, fresh, used)), strict=True):
            np.testing.assert_array_equal(leaf[done], new[done])
            np.testing.assert_array_equal(leaf[~done], old[~done])
    with pytest.raises(mf.InputError, match="where must be"):
        mf.guard.reset(model, used, WALL, done[:2])


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_the_gradient_is_straight_through_and_zero_in_a_fault(made_up):
    model = made_up(0).model

    def command(q, wanted):
        return mf.guard.step(model, mf.guard.init(model, WALL), q, wanted, WALL)[1]

    slopes = jax.jit(jax.jacrev(command, (0, 1)))
    for q, expected in (([0.4, 0.0], np.eye(2)), ([np.nan, 0.0], np.zeros((2, 2)))):
        by_q, by_wanted = slopes(jnp.array(q), jnp.ones(2))
        assert not by_q.any() and (by_wanted == expected).all()


@pytest.mark.slow
def test_a_policy_learns_behind_the_guard_and_nothing_is_hit():
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples/train_behind_the_guard.py"))
    assert names["costs"][-1] < 0.6 * names["costs"][0] and 0 < names["least_h"].min() < 0.05
