"""The filter with class-K functions, a weight, an input matrix and ε, against DAQP and finite differences."""

from functools import partial

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfcbf_jax as mf

JOINTS, INPUTS, WALLS = 4, 3, 5
ALPHAS = {
    "gain": lambda a: (a, lambda h: a * h),
    "cubic": lambda a: (lambda h: a * h**3, lambda h: a * h**3),
    "each barrier": lambda a: ([a, jnp.tanh], lambda h: np.append(a * h[:1], np.tanh(h[1:]))),
    "each value": lambda a: (a * jnp.arange(1, WALLS + 2), lambda h: a * np.arange(1, WALLS + 2) * h),
}


@pytest.fixture(autouse=True)
def _doubles(quick_compile):
    with jax.enable_x64(True):
        yield


def solved(weight, target, rows, bounds):
    """DAQP's minimiser, or None where the rows conflict."""
    upper, kinds = np.full(len(bounds), 1e30), np.zeros(len(bounds), np.intc)
    u, _, flag, _ = daqp.solve(weight, -weight @ target, rows.copy(), upper, bounds, kinds, primal_tol=1e-12)
    return u if flag == 1 else None


def problem(random):
    factor = random.normal(size=(INPUTS, INPUTS))
    return {
        "q": random.normal(0, 0.2, JOINTS),
        "wanted": random.normal(0, 2, INPUTS),
        "center": random.normal(size=JOINTS),
        "normals": random.normal(size=(WALLS, JOINTS)),
        "gain": random.uniform(0.5, 4),
        "margin": random.uniform(0.01, 0.05),
        "epsilon": random.uniform(0.01, 0.1),
        "max_speed": random.uniform(0.5, 2, INPUTS),
        "weight": (factor @ factor.T + 0.05 * np.eye(INPUTS)) * 10 ** random.uniform(-3, 3),
        "matrix": random.normal(size=(JOINTS, INPUTS)),
    }


def filtered(kind, p):
    barriers = [mf.sphere(p["center"], 0.5), mf.half_space(p["normals"], -1.0)]
    options = {"epsilon": p["epsilon"], "weight": p["weight"], "input_matrix": p["matrix"]}
    alpha = ALPHAS[kind](p["gain"])[0]
    return mf.filter_command(barriers, p["q"], p["wanted"], alpha, p["margin"], p["max_speed"], **options)


@pytest.mark.parametrize("kind", ALPHAS)
def test_random_programs_match_daqp(kind):
    random, run, seen = np.random.default_rng(0), jax.jit(lambda p: filtered(kind, p)), []
    for p in (problem(random) for _ in range(300)):
        offset = p["q"] - p["center"]
        gradients = np.vstack([offset / np.linalg.norm(offset), p["normals"]])
        h = np.append(np.linalg.norm(offset) - 0.5, p["normals"] @ p["q"] + 1)
        bounds = p["epsilon"] - ALPHAS[kind](p["gain"])[1](
            h - p["margin"] * np.linalg.norm(gradients, axis=1)
        )
        rows = np.vstack([gradients @ p["matrix"], np.eye(INPUTS), -np.eye(INPUTS)])
        weight = p["weight"] / p["weight"].max()
        expected = solved(weight, p["wanted"], rows, np.concatenate([bounds, *2 * [-p["max_speed"]]]))
        u, info = run(p)
        seen.append(int(info.status))
        assert (info.status == mf.Status.INFEASIBLE) == (expected is None)
        assert (np.abs(u) <= p["max_speed"]).all() and info.h_min == pytest.approx(h.min())
        assert expected is None or np.abs(u - expected).max() < 1e-8
        assert info.status != mf.Status.PASSED or (u == p["wanted"]).all()
    assert seen.count(mf.Status.FILTERED) > 200


def test_every_arguments_gradient_matches_finite_differences():
    random = np.random.default_rng(1)

    @jax.jit
    @partial(jax.value_and_grad, has_aux=True)
    def cost(p):
        u, info = filtered("cubic", p)
        return jnp.sin(u).sum(), info.status

    moved = dict.fromkeys(problem(random), 0)
    for p in (problem(random) for _ in range(12)):
        (_, status), slopes = cost(p)
        for name, value in p.items():
            way = random.normal(size=np.shape(value)) * np.abs(value).max()
            ahead, behind = (float(cost(p | {name: value + step * way})[0][0]) for step in (1e-6, -1e-6))
            expected = 0 if status == mf.Status.INFEASIBLE else (ahead - behind) / 2e-6
            assert float((slopes[name] * way).sum()) == pytest.approx(expected, rel=1e-5, abs=1e-7), name
            moved[name] += abs(expected) > 1e-4
    assert min(moved.values()) > 0


def test_epsilon_is_the_papers_condition_where_the_margin_is_not():
    wall = mf.half_space([-3.0, 0.0], -3.0)  # h = 3 − 3x
    (letter, _), (distance, _) = (
        mf.filter_command(wall, [0.9, 0], [5.0, 1.0], 2.0, **way)
        for way in ({"epsilon": 0.04}, {"margin": 0.02})
    )
    assert -3 * letter[0] == pytest.approx(-2 * (0.3 - 0.04 / 2)) and distance[0] == pytest.approx(0.16)


def test_the_projection_matches_daqp_and_has_its_derivative():
    random = np.random.default_rng(2)
    for p in (problem(random) for _ in range(100)):
        rows, bounds = random.normal(size=(6, INPUTS)) * 30, random.normal(-15, 15, 6)
        expected = solved(p["weight"] / p["weight"].max(), p["wanted"], rows, bounds)
        u, found = mf.project(p["wanted"], rows, bounds, weight=p["weight"])
        assert found == (expected is not None) and (not found or np.abs(u - expected).max() < 1e-8)
    slopes = jax.jacobian(lambda target: mf.project(target, [2.0, 0.0], 1.0)[0])(jnp.zeros(2))
    np.testing.assert_allclose(slopes, [[0, 0], [0, 1]], atol=1e-12)
    assert not mf.project([np.nan, 0], [2.0, 0.0], 1.0)[1]


def test_a_made_filter_steers_a_unicycle_as_the_pure_one_does():
    def heading(q):
        return jnp.array([[jnp.cos(q[2]), 0], [jnp.sin(q[2]), 0], [0, 1]])

    wall, q = mf.half_space([-1.0, 0, 0], -1.0), np.array([0.8, 0, np.pi / 3])
    for matrix, alpha in ((heading, lambda h: 5 * h**3), (np.asarray(heading(q)), [0.2])):
        safe = mf.make_filter(wall, alpha, max_speed=[1, 2], weight=[1, 3], input_matrix=matrix, period=0.01)
        u, info = safe(q, [1.0, 5.0])
        assert u == pytest.approx([0.08, 2]) and info.status == mf.Status.FILTERED


def test_a_joint_with_no_limit_is_free_under_any_function():
    with jax.enable_x64(False):
        for alpha in (jnp.tanh, jnp.expm1):
            u, info = mf.filter_command(mf.joint_limits(-np.inf, np.inf), [0.0], [9.0], alpha)
            assert u == 9 and info.status == mf.Status.PASSED


@pytest.mark.parametrize("alpha", [lambda h: h + 1, jnp.square, jnp.sqrt, [-1.0]])
def test_an_alpha_that_would_let_the_robot_deeper_in_stops_it(alpha):
    u, info = mf.filter_command(mf.half_space([1.0], 0.0), [-0.5], [-0.1], alpha)
    assert u == 0 and info.status == mf.Status.INVALID


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"alpha": [1, 2, 3]}, "3 entries"),
        ({"alpha": lambda h: -h}, "rise with h"),
        ({"alpha": lambda h: h if h > 0 else 0}, "jax.numpy"),
        ({"alpha": jnp.tanh, "joint_alpha": 2}, "one number"),
        ({"weight": [[1, 2], [2, 1]]}, "positive definite"),
        ({"weight": np.eye(3)}, "weight must have shape"),
        ({"input_matrix": np.ones(2)}, "input_matrix"),
        ({"epsilon": -1}, "epsilon"),
    ],
)
def test_a_wrong_setting_is_named(wrong, cause):
    with pytest.raises(mf.InputError, match=cause):
        mf.make_filter(mf.sphere([1.0, 0.0], 0.1), **{"alpha": 1.0} | wrong)
