"""That the tuning takes on whichever JAX is installed, and changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfcbf_jax.runtime import _lowering
from mfcbf_jax.runtime.low_latency import aligned_zeros, compile_for_latency, own_settings

pytestmark = pytest.mark.filterwarnings("error")
MATRIX = np.random.default_rng(0).normal(size=(200, 200)) / 20


def test_the_whole_program_becomes_one_routine():
    def program(x):
        """A loop, a branch, a large constant, and matrix products both long and short."""
        x = jax.lax.fori_loop(0, x[0].astype(int), lambda _, y: MATRIX @ y, x)
        return jax.lax.cond(x[0] > 1e9, jnp.sin, lambda y: y, x.reshape(20, 10) @ x.reshape(10, 20))

    numbers = aligned_zeros(200)
    kernel = compile_for_latency(program, numbers, True)
    numbers[:] = np.linspace(2, 3, 200)
    twice = MATRIX @ MATRIX @ numbers
    assert kernel() == pytest.approx((twice.reshape(20, 10) @ twice.reshape(10, 20)).ravel(), abs=1e-12)


@pytest.mark.usefixtures("uncached")
def test_a_jax_that_ignores_the_request_is_noticed(monkeypatch):
    monkeypatch.setattr("jax.experimental.xla_metadata.set_xla_metadata", lambda x, **_: x)
    with pytest.warns(UserWarning, match="did not make one routine"):
        kernel = compile_for_latency(lambda x: jnp.cos(x), aligned_zeros(2), True)
    assert kernel().tolist() == [1, 1]


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(st.data())
def test_a_product_that_is_written_out_agrees_with_numpy(data):
    summed, batch, left_free, right_free = (
        data.draw(st.sampled_from(["", x[0], x])) for x in ("ab", "cd", "ef", "gh")
    )
    left, right = (data.draw(st.permutations(summed + batch + free)) for free in (left_free, right_free))
    sizes = dict(
        zip("abcdefgh", [data.draw(st.sampled_from([0, 1, 3, 130])), 2, 2, 3, 1, 2, 3, 2], strict=True)
    )
    x, y = (np.random.default_rng(0).normal(size=[sizes[k] for k in axes]) for axes in (left, right))
    numbers = [[[axes.index(k) for k in kind] for axes in (left, right)] for kind in (summed, batch)]
    with own_settings():
        found = jax.jit(lambda x, y: _lowering.sum_of_products(x, y, dimension_numbers=numbers))(x, y)
    order = [*batch, *(k for k in left if k in left_free), *(k for k in right if k in right_free)]
    expected = np.einsum(f"{''.join(left)},{''.join(right)}->{''.join(order)}", x, y)
    assert found.shape == expected.shape and np.allclose(found, expected, rtol=0, atol=1e-11)
