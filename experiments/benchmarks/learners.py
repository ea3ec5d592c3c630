"""The learner beside the same bisection over a semidefinite program, solved by CVXPY with Clarabel."""

from importlib.util import find_spec
from time import perf_counter

import jax
import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.benchmarks.timing import Timing
from mfcbf_jax.lyapunov.decay import Samples
from mfcbf_jax.lyapunov.learner import LearnerSettings, learn_lyapunov
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_responses

JOINTS, SEEDS, REPEATS = 6, 8, 3
TICKS, WINDOW = 250, 40  # samples from each step, and ticks between a sample's two ends
PEER = "CVXPY with Clarabel"


def measure(cfg: DictConfig) -> list[Timing]:
    if type(cfg.samples) is not int or not TICKS <= cfg.samples <= 10**6:
        raise InputError(f"samples must be a whole number from {TICKS} to 1000000, not {cfg.samples}.")
    samples, settings = step_samples(cfg.samples, cfg.seed), LearnerSettings(seeds=SEEDS)
    top = float(np.log(1 / settings.slack) / samples.window[0])
    case = f"{JOINTS} joints, {cfg.samples:,} samples"

    seconds = []
    for _ in range(1 + REPEATS):
        began = perf_counter()
        fit = learn_lyapunov(samples, jax.random.key(cfg.seed), settings, top)
        seconds.append(perf_counter() - began)
    rate = fit.decay_rate if fit else 0.0
    note = f"λ = {rate:.4g}; the first call, which compiles, took {seconds[0]:.1f} s"
    ours = Timing(case, f"mfcbf, {SEEDS} seeds", np.array(seconds[1:]), note)
    if not find_spec("cvxpy"):
        return [ours, Timing(case, PEER, np.empty(0), "not installed: pip install 'mfcbf-jax[bench]'")]

    semidefinite_rate(Samples(*(part[:TICKS] for part in samples)), settings, top)  # imports and warms up
    began = perf_counter()
    optimum = semidefinite_rate(samples, settings, top)
    elapsed = perf_counter() - began
    gap = f"; ours differs by {rate / optimum - 1:+.2%}" if optimum else ""
    return [ours, Timing(case, PEER, np.array([elapsed]), f"λ = {optimum:.4g}{gap}")]


def step_samples(count: int, seed: int) -> Samples:
    """Windowed errors after random steps on a noisy simulated arm whose joints are unequal and coupled."""
    loop = make_loop(JOINTS, lag=np.linspace(0.05, 0.125, JOINTS), coupling=0.15, noise=0.005)
    targets = np.random.default_rng(seed).uniform(-1, 1, (-(-count // TICKS), 1, JOINTS))
    log = record_responses(loop, jax.random.key(seed), targets, (TICKS + WINDOW) * loop.period)
    errors = (log.velocity - log.command).reshape(len(targets), -1, JOINTS)
    state, after = (part.reshape(-1, JOINTS)[:count] for part in (errors[:, :TICKS], errors[:, WINDOW:]))
    return Samples(state, after, np.full(count, WINDOW * loop.period))


def semidefinite_rate(samples: Samples, settings: LearnerSettings, top: float) -> float:
    """The largest λ with ε/λ ≤ slack·max‖e‖² for some I ≤ P ≤ condition·I, to the learner's resolution."""
    import cvxpy

    n, scale = samples.state.shape[1], np.linalg.norm(samples.state, axis=1).max()
    i, j = np.triu_indices(n)
    now, after = (e[:, i] * e[:, j] * np.where(i == j, 1, 2) / scale**2 for e in map(np.asarray, samples[:2]))
    matrix = cvxpy.Variable((n, n), symmetric=True)
    bounds = [matrix >> np.eye(n), matrix << settings.condition * np.eye(n)]
    low, high = 0.0, top
    while high - low > settings.resolution * high and high > top / 1000:
        rate = (low + high) / 2
        kept = np.exp(-rate * samples.window)
        decays = (after - kept[:, None] * now) @ matrix[i, j] <= settings.slack * (1 - kept)
        problem = cvxpy.Problem(cvxpy.Minimize(0), [decays, *bounds])
        try:
            problem.solve(solver=cvxpy.CLARABEL)
        except cvxpy.SolverError:  # at the edge of feasibility
            high = rate
            continue
        low, high = (rate, high) if problem.status == cvxpy.OPTIMAL else (low, rate)
    return low
