"""Reverse-mode gradients through the filter, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfcbf_jax as mf


def command(p):
    barriers = [
        mf.sphere(p["center"], p["radius"], p["velocity"]),
        mf.half_space(p["normal"], p["offset"]),
        mf.joint_limits(-np.inf, 5.0),
    ]
    return mf.filter_command(barriers, p["q"], p["wanted"], p["alpha"], p["margin"], p["max_speed"])


def problem(random, n=4):
    center, normal = random.normal(size=(2, 5, n))
    return {
        "q": 0.01 * random.normal(size=n),
        "wanted": 3 * random.normal(size=n),
        "alpha": random.uniform(1, 3),
        "margin": 0.01,
        "max_speed": random.uniform(0.3, 1, n),
        "center": center,
        "radius": np.linalg.norm(center, axis=1) - random.uniform(0.1, 0.2, 5),
        "velocity": 0.01 * random.normal(size=(5, n)),
        "normal": normal,
        "offset": -random.uniform(0.15, 0.4, 5),
    }


def assert_gradient(function, gradient, point, random):
    for name, slope in gradient.items():
        way = random.normal(size=np.shape(point[name]))
        ahead, behind = (float(function(point | {name: point[name] + step * way})) for step in (1e-7, -1e-7))
        assert np.sum(np.asarray(slope) * way) == pytest.approx((ahead - behind) / 2e-7, abs=1e-6), name


@pytest.mark.usefixtures("quick_compile")
def test_gradients_with_several_active_rows():
    random, weights = np.random.default_rng(0), np.array([1.0, -2, 0.5, 3])
    with jax.enable_x64(True):
        loss = jax.jit(lambda p: command(p)[0] @ weights)
        gradient, freedom = jax.jit(jax.grad(loss)), []
        by_wanted = jax.jit(jax.jacrev(lambda wanted, p: command(p | {"wanted": wanted})[0]))
        for _ in range(50):
            point = problem(random)
            assert_gradient(loss, gradient(point), point, random)
            freedom.append(round(float(np.trace(by_wanted(point["wanted"], point)))))
    assert {0, 1, 2} <= set(freedom)  # four, three and two active rows


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_gradients_through_a_whole_arm():
    arm, random = mf.ur_arm("ur5e"), np.random.default_rng(1)

    def loss(p):
        cell = mf.arm_clearance(arm, [mf.sphere(p["center"], 0.1), mf.plane([0, 0, 0], [0, 0, 1])])
        return mf.filter_command(cell, p["q"], p["wanted"], 0.3, 0.01, 1.0)[0].sum()

    point = {"q": np.array([0.9, -1.2, 1.7, -1.8, -1.5, 0]), "center": np.array([-0.5, -0.2, 0.3])}
    point["wanted"] = np.array([-0.9, 0.8, 0.7, 0.1, 0.2, 0.3])
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(loss))(point)
        assert_gradient(jax.jit(loss), gradient, point, random)
    assert np.abs(gradient["center"]).max() > 0.01


def test_a_conflict_has_a_gradient_of_zero():
    walls = mf.half_space([[1.0, 0], [-1, 0]], [1.0, 1.0])
    gradient = jax.grad(lambda u: mf.filter_command(walls, jnp.zeros(2), u, 1.0)[0].sum())(jnp.ones(2))
    assert gradient.tolist() == [0, 0]


@pytest.mark.parametrize("max_speed", [None, 1.0])
@pytest.mark.parametrize("walls", [1, 3])
def test_a_huge_command_is_never_an_unsafe_answer(walls, max_speed):
    random, answered = np.random.default_rng(0), 0
    normals = random.normal(size=(walls, 3))
    run = jax.jit(
        lambda u: mf.filter_command(mf.half_space(normals, -0.1), np.zeros(3), u, 1.0, 0, max_speed)
    )
    for size in 10.0 ** np.arange(3, 12):
        for wanted in (-normals[0], *random.normal(size=(10, 3))):
            u, info = run(size * wanted)
            assert info.status == mf.Status.FILTERED or size > 1e7 or not max_speed
            if info.status <= mf.Status.FILTERED:
                answered += 1
                assert (normals @ np.asarray(u, float) + 0.1).min() > -1e-5 * max(1, np.abs(u).max())
                assert np.abs(u).max() < 2e4
    assert answered > 10


def test_bad_margins_are_refused():
    limits, q = mf.joint_limits([-1, 0], [1, 0.1]), np.zeros(2)
    for refused in (
        lambda: mf.make_filter(limits, 1, 0.06),
        lambda: mf.filter_command(limits, q, q, 1, 0.06),
    ):
        with pytest.raises(mf.InputError, match="two margins"):
            refused()
    with pytest.raises(mf.InputError, match="margin must be"):
        mf.filter_command(limits, q, q, 1, -0.01)
    assert jax.jit(lambda m: mf.filter_command(limits, q, q, 1, m)[1].status)(-0.01) == mf.Status.INVALID
