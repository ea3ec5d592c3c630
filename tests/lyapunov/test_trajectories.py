import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import eigvalsh, expm

import mfcbf_jax as mf

EXAMPLE = np.array([[0.0, 1.0], [-1.0, -2.0]])
KEY = jax.random.key(0)


def ragged(dynamics, random, count=6):
    flow = expm(0.01 * np.arange(500)[:, None, None] * dynamics)
    return [flow[: random.integers(50, 500)] @ random.uniform(-1, 1, len(dynamics)) for _ in range(count)]


def proved(matrix, dynamics):
    return -eigvalsh(dynamics.T @ matrix + matrix @ dynamics, matrix).max()


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_example(seed):
    fit = mf.fit_lyapunov(ragged(EXAMPLE, np.random.default_rng(seed)), 0.01, KEY)
    assert 1.7 <= fit.decay_rate <= 1.001 * proved(fit.P, EXAMPLE)
    assert (fit.epsilon, fit.strict_rate, fit.at_least) == (0, fit.decay_rate, False)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_few_trajectories_of_a_random_system_claim_only_what_p_has(seed):
    random = np.random.default_rng(seed)
    dynamics = random.normal(size=(7, 7))
    dynamics -= (np.linalg.eigvals(dynamics).real.max() + 1) * np.eye(7)
    fit = mf.fit_lyapunov(ragged(dynamics, random, 3), 0.01, KEY)
    assert 1.5 < fit.decay_rate <= 1.001 * proved(fit.P, dynamics)  # the slowest pole allows 2


def test_a_rate_that_slack_bought_is_told_apart():
    paths = ragged(EXAMPLE, np.random.default_rng(0), 20)
    fit = mf.fit_lyapunov(paths, 0.01, KEY, settings=mf.LearnerSettings(slack=0.02))
    assert fit.epsilon > 0 and fit.decay_rate > 1.03 * fit.strict_rate
    assert fit.strict_rate == pytest.approx(proved(fit.P, EXAMPLE), rel=0.05)


def test_noisy_trajectories_get_slack():
    random = np.random.default_rng(0)
    paths = [path + 0.003 * random.normal(size=path.shape) for path in ragged(-2 * np.eye(2), random)]
    fit = mf.fit_lyapunov(paths, 0.01, KEY, window=0.3)
    assert fit.decay_rate == pytest.approx(4, rel=0.1) and fit.epsilon > 0 and fit.strict_rate == 0


def test_the_loss_and_the_optimiser_are_those_given():
    paths = ragged(EXAMPLE - np.diag([0.5, 0]), np.random.default_rng(0))
    fit = mf.fit_lyapunov(paths, 0.01, KEY, loss=lambda h: 7 + 0 * h.sum(), optimiser=optax.sgd(0.0))
    assert (fit.loss == 7).all() and np.allclose(fit.P, np.eye(2))


def position_and_error(q):
    """The paper's state (q, ė) with ė = e^(−2t), long after ė has fallen below q's rounding."""
    decay = np.exp(-0.02 * np.arange(2500))[:, None]
    return [np.hstack([q + error * (1 - decay) / 2, error * decay]) for error in (1.0, -0.4)]


IGNORES_Q = mf.Candidate(lambda key, n: jax.random.normal(key), lambda scale, x: jnp.exp(scale) * x[1] ** 2)


@pytest.mark.parametrize("q", [0, 1, 10, 1e7])
def test_a_v_that_ignores_q_has_the_same_rate_wherever_q_is(q):
    fit = mf.fit_lyapunov(position_and_error(q), 0.01, KEY, candidate=IGNORES_Q)
    assert [fit.decay_rate, fit.strict_rate] == pytest.approx([4, 4], rel=1e-3)
    assert fit.epsilon < 1e-9 and not fit.at_least


@pytest.mark.usefixtures("quick_compile")
def test_a_v_with_nothing_to_learn_is_measured():
    quartic = mf.Candidate(lambda key, n: (), lambda _, x: x[1] ** 4)
    fit = mf.fit_lyapunov(position_and_error(10), 0.01, KEY, candidate=quartic)
    assert fit.decay_rate == pytest.approx(8, rel=1e-3) and not fit.at_least


@pytest.mark.parametrize(
    ("paths", "period", "error", "cause"),
    [
        (np.ones((9, 2)), 0.01, mf.InputError, "list of"),
        ([np.ones((9, 2)), np.ones((9, 3))], 0.01, mf.InputError, "same n"),
        ([np.full((9, 2), np.nan)], 0.01, mf.InputError, "Trajectory 0"),
        ([np.ones((2, 2))], 0.01, mf.InputError, "too short"),
        ([np.ones((9, 2))], 0, mf.InputError, "period"),
        (ragged(0.3 * np.eye(2), np.random.default_rng(0)), 0.01, mf.NoCertificateError, "must decay"),
        (position_and_error(10), 0.01, mf.NoCertificateError, r"Columns \[0\] do not decay"),
    ],
)
def test_what_cannot_be_learned_from_is_named(paths, period, error, cause):
    with pytest.raises(error, match=cause):
        mf.fit_lyapunov(paths, period, KEY)
