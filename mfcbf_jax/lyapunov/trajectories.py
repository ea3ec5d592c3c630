"""The learner on plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Float, PRNGKeyArray
from scipy.linalg import eigh, logm

from mfcbf_jax.errors import InputError, NoCertificateError
from mfcbf_jax.lyapunov.decay import Samples, strict_rate
from mfcbf_jax.lyapunov.learner import LearnerSettings, learn_lyapunov, values_along
from mfcbf_jax.lyapunov.training import Candidate, Loss, hinge_loss

_LINEAR = 1e-4  # of each step's length: the misfit up to which trajectories count as a linear system's
_DIRECTIONS = 1 << 12  # drawn to stand for all the states of such a system
_RETRIES = 4  # with more samples near the direction in which V decays most slowly
_GOOD_ENOUGH = 0.98  # of the rate on the samples
_NEGLIGIBLE = 1e-6  # of the largest state: smaller ones may be rounding


@dataclass(frozen=True)
class DecayFit:
    """V obeys V̇ + λV ≤ ε on every trajectory."""

    P: Any  # V = eᵀPe, with least eigenvalue 1; or the parameters of your own candidate
    decay_rate: float  # λ
    epsilon: float
    at_least: bool  # λ is the top of the bracket, and a higher one may hold
    strict_rate: float  # the λ that holds with ε = 0. Slack bought the rest of `decay_rate`
    rates_tried: Float[np.ndarray, " rounds"]
    loss: Float[np.ndarray, "rounds epochs"]


def fit_lyapunov(
    trajectories: Sequence[Any],
    period: float,
    key: PRNGKeyArray,
    *,
    candidate: Candidate | None = None,
    loss: Loss = hinge_loss,
    optimiser: optax.GradientTransformation | None = None,
    settings: LearnerSettings | None = None,
    window: float | None = None,
    max_rate: float | None = None,
) -> DecayFit:
    """Find V and the largest λ with V̇ + λV ≤ ε along trajectories that decay to zero: Algorithm 1.

    A few trajectories leave most directions untried, and a V fitted to them alone claims too much. So if a
    linear system explains them exactly, a quadratic V must decay at every state of that system.

    Args:
        trajectories: Arrays of shape (samples, n), of any lengths.
        period: The seconds between two samples.
        key: Draws the seeds' initial weights.
        candidate: The form of V; by default the paper's eᵀLLᵀe. Columns that it ignores need not decay.
        loss: A function of V̇ + λV + γ at all samples; by default the paper's hinge.
        optimiser: Any Optax optimiser; by default Adam.
        settings: By default there is no slack, so that ε = 0, unless no λ passes without it.
        window: For noisy data: the seconds over which the condition is integrated, in place of a V̇.
        max_rate: The top of the bracket.

    Raises:
        NoCertificateError: If no λ passes.

    Example:
        >>> time = 0.01 * np.arange(300)[:, None]
        >>> fit = fit_lyapunov([np.exp(-2 * time)], 0.01, jax.random.key(0))
        >>> round(fit.decay_rate, 2)  # V = e² decays twice as fast as e
        4.0
    """
    paths = _checked(trajectories, period, window, max_rate)
    samples = _samples(
        paths, period, window, _NEGLIGIBLE if candidate is None else 0.0
    )  # a V has its own measure
    learn = partial(learn_lyapunov, key=key, max_rate=max_rate, candidate=candidate, loss=loss)
    learn = partial(learn, optimiser=optimiser)
    chosen = settings or LearnerSettings(slack=0.0)
    exact = candidate is None and window is None and chosen.slack == 0
    if exact and (dynamics := _linear_dynamics(paths, period)) is not None:
        fit = _at_every_state(partial(learn, settings=chosen), dynamics, key)
        if fit is not None:
            return DecayFit(fit.P, fit.decay_rate, 0.0, fit.at_least, fit.decay_rate, *fit[4:])
    else:
        fit = learn(samples, settings=chosen)
    if fit is None and settings is None:
        fit = learn(samples, settings=replace(chosen, slack=LearnerSettings.slack))
    if fit is None:
        raise NoCertificateError(
            "No decay rate passes. The trajectories must decay to zero. If they are noisy, give window=, "
            "about the time in which they halve; if they are far from round, raise the settings' condition."
            + _standing_columns(paths)
            * (candidate is None)
        )
    now, later, windows = values_along(candidate, fit.P, samples)
    strict = strict_rate(now, later, windows, fit.decay_rate)
    return DecayFit(fit.P, fit.decay_rate, fit.epsilon, fit.at_least, strict, *fit[4:])


def trajectory_samples(trajectories: Sequence[np.ndarray], period: float, window: float | None) -> Samples:
    """Each state with its derivative, by central differences, or with the state `window` seconds later."""
    return _samples(trajectories, period, window, _NEGLIGIBLE)


def _samples(
    trajectories: Sequence[np.ndarray], period: float, window: float | None, negligible: float
) -> Samples:
    if window is None:
        state = np.concatenate([path[1:-1] for path in trajectories])
        after, seconds = np.concatenate([path[2:] - path[:-2] for path in trajectories]) / (2 * period), 0.0
    else:
        ticks = max(1, round(window / period))
        state = np.concatenate([path[:-ticks] for path in trajectories])
        after, seconds = np.concatenate([path[ticks:] for path in trajectories]), ticks * period
    if not state.any():
        raise InputError("The trajectories are all zero, or too short: each needs 3 samples, and the window.")
    size = np.linalg.norm(state, axis=1)
    kept = np.maximum(size, np.linalg.norm(after, axis=1) * (period if window is None else 1))
    kept = kept > negligible * size.max()
    return Samples(state[kept], after[kept], np.full(kept.sum(), seconds))


def rate_at_every_state(matrix: np.ndarray, dynamics: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest λ with AᵀP + PA + λP ≤ 0, and the state at which V = eᵀPe decays that slowly.

    Args:
        matrix: P.
        dynamics: The A of ė = Ae.
    """
    change = matrix @ dynamics
    rates, states = eigh(-change - change.T, matrix)
    return float(rates[0]), states[:, 0] / np.linalg.norm(states[:, 0])


def _linear_dynamics(trajectories: Sequence[np.ndarray], period: float) -> np.ndarray | None:
    """The A of ė = Ae, if the trajectories determine one and follow it."""
    now, after, _ = map(np.asarray, trajectory_samples(trajectories, period, period))
    flow, _, rank, _ = np.linalg.lstsq(now, after, rcond=_NEGLIGIBLE)
    fits = np.linalg.norm(now @ flow - after) <= _LINEAR * np.linalg.norm(after - now)
    if not fits or rank < len(flow) or len(now) < 2 * len(flow) or not np.linalg.det(flow) > 0:
        return None
    dynamics = logm(flow.T) / period
    return None if np.iscomplexobj(dynamics) else dynamics


def _at_every_state(learn: Any, dynamics: np.ndarray, key: PRNGKeyArray) -> Any:
    """Learn on random states of ė = Ae, adding more where V does worst, and give the rate that P has."""
    random, n = np.random.default_rng(np.asarray(jax.random.key_data(key))), len(dynamics)
    state, best = random.normal(size=(_DIRECTIONS, n)), None
    for _ in range(_RETRIES):
        fit = learn(Samples(state, state @ dynamics.T, np.zeros(len(state))))
        if fit is None:
            break
        rate, worst = rate_at_every_state(fit.P, dynamics)
        if rate > (best.decay_rate if best else 0):
            reached = rate >= _GOOD_ENOUGH * fit.decay_rate
            best = fit._replace(decay_rate=min(rate, fit.decay_rate), at_least=fit.at_least and reached)
            if reached:
                break
        # Directions that are evenly spread as V sees them are the ones that the first draw lacked.
        even = np.linalg.solve(np.linalg.cholesky(fit.P).T, random.normal(size=(n, _DIRECTIONS))).T
        even[::2] += 3 * worst * np.sqrt(n / (worst @ fit.P @ worst))
        state = random.permutation(np.concatenate([state, even]))
    return best


def _standing_columns(paths: Sequence[np.ndarray]) -> str:
    last, most = np.max([(abs(path[-1]), abs(path).max(axis=0)) for path in paths if len(path)], axis=0)
    if not (standing := last > most / 2).any() or standing.all():
        return ""
    return (
        f" Columns {np.flatnonzero(standing).tolist()} do not decay, and V = eᵀPe counts every column. If "
        "they are positions, as in the paper's (q, ė), leave them out, or give a candidate that ignores them."
    )


def _checked(trajectories: Any, period: float, window: float | None, max_rate: float | None) -> list:
    for name, value in (("period", period), ("window", window), ("max_rate", max_rate)):
        if (value is not None or name == "period") and not (
            isinstance(value, Real) and 0 < float(value) < np.inf
        ):
            raise InputError(f"{name} must be a positive number, not {value!r}.")
    try:
        paths = [np.asarray(path, float) for path in trajectories]
    except (TypeError, ValueError):
        paths = []
    if not paths or any(path.ndim != 2 or path.shape[1:] != paths[0].shape[1:] for path in paths):
        raise InputError("trajectories must be a list of (samples, n) arrays with the same n, even for one.")
    for index, path in enumerate(paths):
        if not np.isfinite(path).all():
            raise InputError(f"Trajectory {index} holds NaN or infinity.")
    return paths
