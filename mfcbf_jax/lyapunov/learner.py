"""From samples to a Lyapunov function, its decay rate and its ε."""

from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from mfcbf_jax.errors import InputError
from mfcbf_jax.lyapunov.bisection import Bracket, Trained, best_of_seeds, bisect, either, open_bracket
from mfcbf_jax.lyapunov.decay import Samples, least_epsilon, quadratic_along
from mfcbf_jax.lyapunov.network import initial_weights
from mfcbf_jax.lyapunov.quadratic import REFRESH, first_working_set, linear_samples, train_quadratic
from mfcbf_jax.lyapunov.training import Candidate, Loss, along, decaying_adam, hinge_loss, train

_FEWEST_ROWS = 1 << 14
_LEAST_SLACK = 1e-9  # in choosing the bracket's top
_HEADROOM = 4  # the bracket's top, over the typical ‖ė‖/‖e‖ or |V̇|/V
_VANISHED = 1e-12  # of the largest V: a smaller one may be rounding


@dataclass(frozen=True)
class LearnerSettings:
    slack: float = 0.02  # training has converged when ε/λ ≤ slack · max‖e‖², with P ≥ I
    condition: float = 200.0  # cap on P's condition number
    gamma: float = 1e-3  # the hinge's margin, relative to λV
    seeds: int = 4
    epochs: int = 300  # for each trial λ
    learning_rate: float = 0.008
    resolution: float = 0.005  # the bisection stops at this relative width

    def __post_init__(self) -> None:
        rules = {
            "slack must be in [0, 1)": 0 <= self.slack < 1,
            "condition must be above 1": 1 < self.condition < np.inf,
            "gamma must not be negative": 0 <= self.gamma < np.inf,
            "seeds must be a whole number from 1 to 256": self.seeds in range(1, 257),
            f"epochs must be a whole number from {REFRESH} to 100000": self.epochs in range(REFRESH, 100_001),
            "learning_rate must be positive": 0 < self.learning_rate < np.inf,
            "resolution must be in (0, 1)": 0 < self.resolution < 1,
        }
        if broken := [rule for rule, holds in rules.items() if not holds]:
            raise InputError(f"The learner's {broken[0]}.")


class LyapunovFit(NamedTuple):
    """V = eᵀPe, with P's least eigenvalue 1, obeys V̇ + λV ≤ ε at every training sample."""

    P: Any  # the matrix; or the parameters of another candidate V
    decay_rate: float
    epsilon: float
    at_least: bool  # the top of the bracket passed
    rates_tried: Float[np.ndarray, " rounds"]
    loss: Float[np.ndarray, "rounds epochs"]


class _Tuning(NamedTuple):
    """The settings that can change without compiling again."""

    slack: float
    condition: float
    gamma: float
    learning_rate: float
    top: float  # of the bracket


class _Parts(NamedTuple):
    """Those that cannot."""

    candidate: Candidate | None
    loss: Loss
    optimiser: optax.GradientTransformation | None
    epochs: int


def learn_lyapunov(
    samples: Samples,
    key: PRNGKeyArray,
    settings: LearnerSettings = LearnerSettings(),
    max_rate: float | None = None,
    *,
    candidate: Candidate | None = None,
    loss: Loss = hinge_loss,
    optimiser: optax.GradientTransformation | None = None,
) -> LyapunovFit | None:
    """The largest λ for which any seed finds a V with V̇ + λV ≤ ε on `samples`, or None if no λ passes.

    The default slack suits noisy logs, and buys part of λ: `decay.strict_rate` gives the rest.
    `fit_lyapunov` takes plain trajectories, and describes the arguments.
    """
    state, after, window = (np.asarray(part, float) for part in samples)
    if not (state.any() and all(np.isfinite(part).all() for part in (state, after, window))):
        raise InputError("The learner needs finite samples that are not all zero.")
    samples = recorded = Samples(state, after, window)
    if candidate is not None:
        seeds = _first_parameters(candidate, key, settings, state)
        samples, typical_rate = _as_v_sees_them(candidate, jax.tree.map(itemgetter(0), seeds), samples)
    else:
        typical_rate = 0.0
    if max_rate is None and window.any():
        # Past this rate, the window would let all of V vanish into the slack.
        max_rate = np.log(1 / max(settings.slack, _LEAST_SLACK)) / window.mean()
    elif max_rate is None:
        max_rate = _HEADROOM * max(float(np.linalg.norm(after) / np.linalg.norm(state)), typical_rate)
    parts = _Parts(candidate, loss, optimiser, int(settings.epochs))
    numbers = vars(settings) | {"top": max_rate}
    tuning = _Tuning(*(float(numbers[name]) for name in _Tuning._fields))
    with jax.enable_x64(True):
        if candidate is None:
            best = _search_quadratic(samples, key, settings, tuning, parts)
        else:
            best = _search_candidate(samples, seeds, settings, tuning, parts)
        if not best.low > 0:
            return None
        rate, found = float(best.low), best.parameters
        if candidate is None:
            found = (found + found.T) / 2
        epsilon = least_epsilon(*values_along(candidate, found, recorded), rate)
    at_least = bool(rate >= max_rate * (1 - settings.resolution))
    rates_tried, losses = best.rates_tried[: best.rounds], best.loss[: best.rounds]
    return LyapunovFit(found, rate, epsilon, at_least, rates_tried, losses)


def _search_quadratic(
    samples: Samples, key: PRNGKeyArray, settings: LearnerSettings, tuning: _Tuning, parts: _Parts
) -> Bracket:
    state, after, window = samples
    n, scale = state.shape[1], np.linalg.norm(state, axis=1).max()
    # Repeating samples up to a power of two lets logs of similar length share compiled code.
    size = max(_FEWEST_ROWS, 1 << (len(state) - 1).bit_length())
    rows = np.arange(size) * len(state) // size
    scaled = Samples(state[rows] / scale, after[rows] / scale, window[rows])
    weights, latest = initial_weights(n, int(settings.seeds), key), (np.eye(n), first_working_set(size))
    return best_of_seeds(
        partial(_bisect_quadratic, parts, scaled, weights, tuning),
        open_bracket(tuning.top, np.eye(n), latest, parts.epochs // REFRESH * REFRESH),
        settings.resolution,
        restart=lambda best: (best.parameters, best.latest[1]),
    )


@partial(jax.jit, static_argnums=0)
def _bisect_quadratic(
    parts: _Parts, samples: Samples, weights: Any, tuning: _Tuning, first: Bracket, resolution: float
) -> Bracket:
    rows, optimiser = linear_samples(samples), _optimiser(parts, tuning)
    numbers = {name: getattr(tuning, name) for name in ("gamma", "slack", "condition", "top")}

    def run(weights: Any, bracket: Bracket, rate: Array) -> Trained:
        return train_quadratic(weights, rows, bracket, rate, optimiser, parts.epochs, parts.loss, **numbers)

    return bisect(run, weights, first, tuning.top, resolution)


def _first_parameters(
    candidate: Candidate, key: PRNGKeyArray, settings: LearnerSettings, state: np.ndarray
) -> Any:
    """Each seed's, stacked."""
    with jax.enable_x64(True):
        drawn = [candidate.init(own, state.shape[1]) for own in jax.random.split(key, settings.seeds)]
        if np.shape(candidate.value(drawn[0], jax.numpy.asarray(state[0]))) != ():
            raise InputError("A candidate's value(parameters, e) must return one number for one state e.")
    return jax.tree.map(lambda *leaves: np.array(leaves, float), *drawn)


def _as_v_sees_them(candidate: Candidate, parameters: Any, samples: Samples) -> tuple[Samples, float]:
    """The samples at which V has not yet vanished, and the typical |V̇|/V there.

    The state's own size says neither. It may hold a part that V ignores and that never decays, as q is in the
    paper's V(q, ė).
    """
    with jax.enable_x64(True):
        now, later = map(np.asarray, along(candidate, parameters, samples))
    if not (np.isfinite(now).all() and now.any()):  # These parameters say nothing.
        return Samples(*(part[samples.state.any(axis=1)] for part in samples)), 0.0
    kept = _above_rounding(now, later, samples.window)
    typical_rate = np.nansum(np.abs(later[kept])) / np.abs(now[kept]).sum()
    return Samples(*(part[kept] for part in samples)), float(typical_rate)


def values_along(candidate: Candidate | None, parameters: Any, samples: Samples) -> tuple[Any, Any, Any]:
    """V, then V̇ or the later V, then the window, at each sample where a candidate's V has not vanished."""
    window = np.asarray(samples.window)
    if candidate is None:
        return *quadratic_along(parameters, samples), window
    with jax.enable_x64(True):
        now, later = map(np.asarray, along(candidate, parameters, samples))
    kept = _above_rounding(now, later, window)
    return now[kept], later[kept], window[kept]


def _above_rounding(now: np.ndarray, later: np.ndarray, window: Any) -> np.ndarray:
    return np.maximum(np.abs(now), np.where(window > 0, np.abs(later), 0)) > _VANISHED * np.abs(now).max()


def _search_candidate(
    samples: Samples, seeds: Any, settings: LearnerSettings, tuning: _Tuning, parts: _Parts
) -> Bracket:
    one = jax.tree.map(itemgetter(0), seeds)
    first = open_bracket(tuning.top, one, one, parts.epochs)
    return best_of_seeds(
        partial(_bisect_candidate, parts, samples, seeds, tuning), first, settings.resolution
    )


@partial(jax.jit, static_argnums=0)
def _bisect_candidate(
    parts: _Parts, samples: Samples, seeds: Any, tuning: _Tuning, first: Bracket, resolution: float
) -> Bracket:
    def run(seed: Any, bracket: Bracket, rate: Array) -> Trained:
        assert parts.candidate is not None
        start = either(bracket.low > 0, bracket.parameters, seed)
        numbers = tuning.gamma, tuning.slack, tuning.top
        optimiser = _optimiser(parts, tuning)
        return train(parts.candidate, start, samples, rate, optimiser, parts.epochs, parts.loss, *numbers)

    return bisect(run, seeds, first, tuning.top, resolution)


def _optimiser(parts: _Parts, tuning: _Tuning) -> optax.GradientTransformation:
    return parts.optimiser or decaying_adam(tuning.learning_rate, parts.epochs)
