import jax
import numpy as np
import pytest
from scipy.linalg import eigvalsh, expm

from mfcbf_jax.errors import InputError
from mfcbf_jax.lyapunov.decay import Samples, pointwise_samples
from mfcbf_jax.lyapunov.learner import LearnerSettings, learn_lyapunov

EXAMPLE = np.array([[0.0, 1.0], [-1.0, -2.0]])
EXACT = LearnerSettings(slack=0.0)
KEY = jax.random.key(0)


def trajectories(dynamics, generator, ticks=200):
    flow = expm(0.01 * np.arange(ticks + 2)[:, None, None] * dynamics)
    starts = generator.uniform(-1, 1, (10, len(dynamics)))
    return pointwise_samples(np.einsum("tij,kj->kti", flow, starts), 0.01)


def stable_system(kind, n, generator):
    if kind == "dense":
        matrix = generator.normal(size=(n, n))
        return matrix - (np.linalg.eigvals(matrix).real.max() + generator.uniform(0.3, 1.5)) * np.eye(n)
    turn = np.linalg.qr(generator.normal(size=(n, n)))[0]
    if kind == "defective":
        return turn @ (generator.uniform(0.5, 1.5) * np.eye(n, k=1) - np.eye(n)) @ turn.T
    # Ringing, in skewed coordinates: far from normal.
    spin, skew = 5 * generator.normal(size=(n, n)), turn * generator.uniform(0.3, 2, n)
    return skew @ (spin - spin.T - np.diag(generator.uniform(0.3, 2, n))) @ np.linalg.inv(skew)


def semidefinite_program_reaches(rate, samples, settings):
    """Whether some I ≤ P ≤ condition·I has V̇ + λV ≤ λ·slack·max‖e‖² at every sample."""
    cvxpy = pytest.importorskip("cvxpy")
    state, slope, _ = samples
    n, squares = state.shape[1], np.square(state).sum(axis=1)
    level = settings.slack * squares.max()
    matrix, worst = cvxpy.Variable((n, n), symmetric=True), cvxpy.Variable()
    rows = np.einsum("ki,kj->kij", state, 2 * slope / rate + state).reshape(len(state), -1)
    decays = (rows @ cvxpy.vec(matrix, order="C") - level) / (squares + level) <= worst
    bounds = [matrix >> np.eye(n), matrix << settings.condition * np.eye(n)]
    return cvxpy.Problem(cvxpy.Minimize(worst), [decays, *bounds]).solve(solver=cvxpy.CLARABEL) <= 0


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_example_beats_the_paper_on_the_true_matrix(seed):
    fit = learn_lyapunov(trajectories(EXAMPLE, np.random.default_rng(seed), 500), jax.random.key(seed), EXACT)
    assert fit.decay_rate >= 1.8 and fit.epsilon < 1e-9 and not fit.at_least
    assert eigvalsh(EXAMPLE.T @ fit.P + fit.P @ EXAMPLE + 1.75 * fit.P).max() < 0


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("n", "kind", "seed", "slack"),
    [
        (1, "dense", 0, 0.0),
        (2, "dense", 1, 0.0),
        (2, "ringing", 2, 0.02),
        (7, "dense", 5, 0.0),
        # Too small a working set, or a single bisection, leaves these 3 to 6% short.
        (7, "defective", 7, 0.0),
        (7, "ringing", 2, 0.02),
        (7, "ringing", 5, 0.02),
    ],
)
def test_the_rate_holds_and_is_within_3_percent_of_the_optimum(n, kind, seed, slack):
    generator, settings = np.random.default_rng(seed), LearnerSettings(slack=slack)
    samples = trajectories(stable_system(kind, n, generator), generator)
    fit = learn_lyapunov(samples, jax.random.key(seed), settings)

    state, slope, _ = samples
    residual = np.einsum("ki,ij,kj->k", state, fit.P, 2 * slope + fit.decay_rate * state)
    assert fit.epsilon == pytest.approx(max(0, residual.max()), abs=1e-9)
    assert fit.epsilon <= fit.decay_rate * slack * np.square(state).sum(axis=1).max() + 1e-9
    assert eigvalsh(fit.P)[0] == pytest.approx(1) and eigvalsh(fit.P)[-1] <= 200 + 1e-6
    assert semidefinite_program_reaches(0.99 * fit.decay_rate, samples, settings)
    assert not semidefinite_program_reaches(fit.decay_rate / 0.97, samples, settings)


def test_windows_give_the_rate_that_derivatives_give():
    state = np.random.default_rng(0).normal(size=(1000, 2))
    windowed = Samples(state, state @ expm(0.01 * EXAMPLE).T, np.full(1000, 0.01))
    pointwise = Samples(state, state @ EXAMPLE.T, np.zeros(1000))
    rates = [learn_lyapunov(samples, KEY, EXACT).decay_rate for samples in (windowed, pointwise)]
    assert rates[0] == pytest.approx(rates[1], rel=0.01)


@pytest.mark.parametrize(("size", "speed"), [(1e-6, 1), (1e6, 1), (1, 1000)])
def test_the_rate_follows_the_unit_of_time_and_no_other(size, speed):
    state, slope, window = samples = trajectories(EXAMPLE, np.random.default_rng(0))
    other = learn_lyapunov(Samples(size * state, size * speed * slope, window), KEY)
    assert other.decay_rate == pytest.approx(speed * learn_lyapunov(samples, KEY).decay_rate, rel=0.005)


def test_a_growing_error_has_no_rate():
    assert learn_lyapunov(trajectories(0.1 * np.eye(2), np.random.default_rng(0)), KEY) is None


def test_a_bracket_whose_top_passes_is_a_lower_bound():
    fit = learn_lyapunov(trajectories(EXAMPLE, np.random.default_rng(0)), KEY, EXACT, max_rate=1.0)
    assert (fit.decay_rate, fit.at_least) == (1.0, True)


def test_the_same_key_gives_the_same_function():
    samples = trajectories(EXAMPLE, np.random.default_rng(0))
    first, second = (learn_lyapunov(samples, KEY) for _ in range(2))
    assert first.decay_rate == second.decay_rate and np.array_equal(first.P, second.P)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_samples_with_nothing_to_learn_from_are_refused(value):
    with pytest.raises(InputError, match="finite samples"):
        learn_lyapunov(Samples(np.full((5, 2), value), np.ones((5, 2)), np.zeros(5)), KEY)


@pytest.mark.parametrize(
    ("name", "value"), [("slack", 1), ("condition", 1), ("gamma", np.nan), ("seeds", 0), ("epochs", 99.5)]
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        LearnerSettings(**{name: value})
