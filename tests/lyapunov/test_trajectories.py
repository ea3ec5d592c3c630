import jax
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


@pytest.mark.parametrize(
    ("paths", "period", "error", "cause"),
    [
        (np.ones((9, 2)), 0.01, mf.InputError, "list of"),
        ([np.ones((9, 2)), np.ones((9, 3))], 0.01, mf.InputError, "same n"),
        ([np.full((9, 2), np.nan)], 0.01, mf.InputError, "Trajectory 0"),
        ([np.ones((2, 2))], 0.01, mf.InputError, "too short"),
        ([np.ones((9, 2))], 0, mf.InputError, "period"),
        (ragged(0.3 * np.eye(2), np.random.default_rng(0)), 0.01, mf.NoCertificateError, "must decay"),
    ],
)
def test_what_cannot_be_learned_from_is_named(paths, period, error, cause):
    with pytest.raises(error, match=cause):
        mf.fit_lyapunov(paths, period, KEY)
