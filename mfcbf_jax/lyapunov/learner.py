"""The paper's Algorithm 1: bisect on λ, training the network at each trial value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from mfcbf_jax.errors import InputError
from mfcbf_jax.lyapunov.decay import Samples, decay_residual, excess, proven_rate
from mfcbf_jax.lyapunov.network import CholeskyNetwork, cholesky_factor, initial_weights, lyapunov_matrix

BLOCKS = 256  # the data is cut into blocks, and training sees only a working set:
KEPT = 4  # this many samples of each block,
REFRESH = 50  # of which, after this many epochs, the mildest gives way to the block's worst
ROUNDS = 50  # most trial values of λ
_ROUGH = 0.1  # the relative width at which the first bisection stops, and later ones start
_FEWEST_ROWS = 1 << 14
_NEARLY_ACTIVE = 0.3  # a residual this far below zero counts half in shaping the steps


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

    P: Float[np.ndarray, "n n"]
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
    resolution: float
    top: float  # of the bracket


class _Rows(NamedTuple):
    """Each sample's V, and its V̇ or later V, as rows that multiply P's upper triangle."""

    now: Array
    after: Array
    window: Array


class _Search(NamedTuple):
    """JAX arrays within a bisection, and NumPy arrays between two."""

    low: Any  # the best λ that has been proved; 0 while there is none
    high: Any
    matrix: Any  # the P that proves `low`
    latest: Any  # the P where the last training ended
    working_set: Any  # (KEPT, BLOCKS) sample numbers
    rounds: Any
    rates_tried: Any
    loss: Any


def learn_lyapunov(
    samples: Samples,
    key: PRNGKeyArray,
    settings: LearnerSettings = LearnerSettings(),
    max_rate: float | None = None,
) -> LyapunovFit | None:
    """The largest decay rate that any seed proves on `samples`, or None if no rate passes."""
    state, after, window = (np.asarray(part, float) for part in samples)
    if not (state.any() and all(np.isfinite(part).all() for part in (state, after, window))):
        raise InputError("The learner needs finite samples that are not all zero.")
    scale = np.linalg.norm(state, axis=1).max()
    if max_rate is None and window.any():
        # Past this rate, the window would let all of V vanish into the slack.
        max_rate = np.log(1 / max(settings.slack, 1e-9)) / window.mean()
    elif max_rate is None:
        max_rate = 4 * np.linalg.norm(after) / np.linalg.norm(state)
    # Repeating samples up to a power of two lets logs of similar length share compiled code.
    size = max(_FEWEST_ROWS, 1 << (len(state) - 1).bit_length())
    rows = np.arange(size) * len(state) // size
    with jax.enable_x64(True):
        scaled = Samples(state[rows] / scale, after[rows] / scale, window[rows])
        weights = initial_weights(state.shape[1], int(settings.seeds), key)
        numbers = vars(settings) | {"top": max_rate}
        tuning = _Tuning(*(float(numbers[name]) for name in _Tuning._fields))
        best = _best_search(scaled, weights, tuning, int(settings.epochs))
    if not best.low > 0:
        return None
    rate, matrix = float(best.low), (best.matrix + best.matrix.T) / 2
    epsilon = max(0.0, float(decay_residual(samples, matrix, rate).max()))
    at_least = bool(rate >= max_rate * (1 - settings.resolution))
    return LyapunovFit(
        matrix, rate, epsilon, at_least, best.rates_tried[: best.rounds], best.loss[: best.rounds]
    )


def _best_search(samples: Samples, weights: Any, tuning: _Tuning, epochs: int) -> _Search:
    """Bisect with each seed, and again from the best of them for as long as that gains.

    Training can fail at a λ that is feasible, so one closed bracket does not show the optimum.
    """
    size, n = samples.state.shape
    spread = np.arange(KEPT * BLOCKS, dtype=np.int32) * (size // BLOCKS) // KEPT
    best = _Search(
        low=np.zeros(()),
        high=np.asarray(tuning.top),
        matrix=np.eye(n),
        latest=np.eye(n),
        working_set=spread.reshape(BLOCKS, KEPT).T,
        rounds=np.zeros((), int),
        rates_tried=np.zeros(ROUNDS),
        loss=np.zeros((ROUNDS, epochs // REFRESH * REFRESH)),
    )
    width = max(_ROUGH, tuning.resolution)
    while True:
        found = _bisect_each_seed(samples, weights, best, tuning._replace(resolution=width), epochs)
        searches, width = jax.device_get(found), tuning.resolution
        before, best = best.low, jax.tree.map(itemgetter(searches.low.argmax()), searches)
        if not best.low > before * (1 + 2 * tuning.resolution):
            return best
        best = best._replace(high=np.minimum(tuning.top, (1 + _ROUGH) * best.low), latest=best.matrix)


def _features(left: Array, right: Array) -> Float[Array, "samples entries"]:
    """Rows f with f·P[upper triangle] = leftᵀ P right."""
    i, j = np.triu_indices(left.shape[1])
    return (left[:, i] * right[:, j] + left[:, j] * right[:, i]) * np.where(i == j, 0.5, 1)


@partial(jax.jit, static_argnames="epochs")
def _bisect_each_seed(
    samples: Samples, weights: Any, first: _Search, tuning: _Tuning, epochs: int
) -> _Search:
    state, after, window = map(jnp.asarray, samples)
    rows = _Rows(
        _features(state, state), _features(jnp.where(window[:, None] > 0, after, 2 * state), after), window
    )
    summary = rows.now.mean(0) / jnp.linalg.norm(rows.now.mean(0))
    top = jnp.asarray(tuning.top, state.dtype)

    def unresolved(search: _Search) -> Array:
        # A seed whose bracket lies below what another has proved cannot win.
        wide = search.high - jax.lax.pmax(search.low, "seeds") > tuning.resolution * search.high
        return wide & (search.rounds < ROUNDS) & (search.high > top / 10000)

    def bisect(weights: Any) -> _Search:
        def try_rate(search: _Search) -> _Search:
            rate = (search.low + search.high) / 2
            trained = _train(weights, summary, rows, search, rate, tuning, epochs)
            low = trained.low
            # A failure may be the optimiser's: while the proved rate still climbs, keep room above it.
            after_failure = jnp.maximum(rate, low + 4 * (low - search.low))
            after_success = jnp.where(low >= search.high, 1.1 * low, search.high)
            high = jnp.minimum(top, jnp.where(low >= rate, after_success, after_failure))
            return trained._replace(high=high)

        return jax.lax.while_loop(unresolved, try_rate, first)

    return jax.vmap(bisect, axis_name="seeds")(weights)


def _train(
    weights: Any,
    summary: Array,
    rows: _Rows,
    search: _Search,
    rate: Array,
    tuning: _Tuning,
    epochs: int,
) -> _Search:
    """The search after training at `rate`, with its upper bound as it was."""
    n, level, top = len(search.matrix), jnp.asarray(tuning.slack), jnp.asarray(tuning.top)
    upper = np.triu_indices(n)
    flat, unflatten = ravel_pytree(weights)  # one vector makes Adam's update one loop
    optimiser = optax.adam(optax.cosine_decay_schedule(tuning.learning_rate, epochs, 0.01), b2=0.99)
    basis = jnp.linalg.cholesky(search.latest)

    def outputs(flat: Array) -> Any:
        return CholeskyNetwork(n).apply(unflatten(flat), summary)

    def matrix_from(entries: Array) -> Array:
        # Learning L relative to the last factor keeps an ill-conditioned P as easy as a round one.
        return lyapunov_matrix(basis @ cholesky_factor(entries, n), tuning.condition)

    def pick(indices: Array) -> _Rows:
        return jax.tree.map(lambda leaf: leaf[indices.ravel()], rows)

    def condition_on(indices: Array) -> Float[Array, "entries+1 2*samples"]:
        """Columns that turn (P's upper triangle, 1) into each sample's excess, and into its V + level."""
        now, after, window = pick(indices)
        one = jnp.ones((1, len(window)))
        over = jnp.concatenate([excess(now.T, after.T, window, rate, 0 * level), -level * one])
        size = jnp.concatenate([now.T, level * one + 1e-100])
        # Training is bound by memory, and single precision halves it. Proofs stay in double.
        return jnp.hstack([part / jnp.abs(size).max(0) for part in (over, size)]).astype(jnp.float32)

    def residuals(matrix: Array, batch: Array) -> Array:
        over, size = (jnp.append(matrix[upper], 1).astype(batch.dtype) @ batch).reshape(2, -1)
        # Dividing by V gives a late, small sample the same say as an early one.
        return (over / size).astype(matrix.dtype)

    def rate_proved_by(matrix: Array, batch: _Rows) -> Array:
        return proven_rate(batch.now @ matrix[upper], batch.after @ matrix[upper], batch.window, level, top)

    def refreshed(working_set: Array, matrix: Array) -> Array:
        now, after = rows.now @ matrix[upper], rows.after @ matrix[upper]
        residual = excess(now, after, rows.window, rate, level) / (now + level + 1e-100)
        blocks, indices = residual.reshape(BLOCKS, -1), jnp.arange(residual.size, dtype=jnp.int32)
        # On a CPU these two plain reductions are quicker than one argmax.
        worst = jnp.where(blocks == blocks.max(1, keepdims=True), indices.reshape(BLOCKS, -1), 0).max(1)
        mildest = jnp.arange(KEPT)[:, None] == residual[working_set].argmin(0)
        return jnp.where(mildest & (working_set != worst).all(0), worst, working_set)

    # Each training starts from the last P, and with shorter steps as the bracket narrows.
    origin = outputs(flat)
    nearby = condition_on(search.working_set)
    steps = _rounding(lambda entries: residuals(matrix_from(entries), nearby), len(origin))
    steps *= jnp.sqrt(1 - search.low / search.high)

    def hinge_loss(flat: Array, batch: Array) -> tuple[Array, Array]:
        """The mean of max(0, V̇ + λV + γ), each sample in units of its own λV; and P."""
        matrix = matrix_from(steps @ (outputs(flat) - origin))
        return jnp.maximum(0, residuals(matrix, batch) + tuning.gamma).mean(), matrix

    def train_on_working_set(carry: tuple, _: None) -> tuple[tuple, Array]:
        training, working_set, best = carry
        batch = condition_on(working_set)

        def epoch(training: tuple, _: None) -> tuple[tuple, Array]:
            flat, moments, _ = training
            (loss, matrix), gradient = jax.value_and_grad(hinge_loss, has_aux=True)(flat, batch)
            updates, moments = optimiser.update(gradient, moments)
            return (optax.apply_updates(flat, updates), moments, matrix), loss

        training, loss = jax.lax.scan(epoch, training, length=REFRESH)
        matrix = training[-1]
        working_set = refreshed(working_set, matrix)
        promise = rate_proved_by(matrix, pick(working_set))
        best = jax.tree.map(partial(jnp.where, promise >= best[0]), (promise, matrix), best)
        return (training, working_set, best), loss

    carry = (flat, optimiser.init(flat), search.latest), search.working_set, (0 * top, search.matrix)
    (training, working_set, (_, candidate)), loss = jax.lax.scan(
        train_on_working_set, carry, length=epochs // REFRESH
    )
    # The working set only picks the most promising P; what it proves is settled on all the data.
    proved = rate_proved_by(candidate, rows)
    return search._replace(
        low=jnp.maximum(proved, search.low),
        matrix=jnp.where(proved > search.low, candidate, search.matrix),
        latest=training[-1],
        working_set=working_set,
        rounds=search.rounds + 1,
        rates_tried=search.rates_tried.at[search.rounds].set(rate),
        loss=search.loss.at[search.rounds].set(loss.ravel()),
    )


def _rounding(residuals: Callable[[Array], Array], entries: int) -> Float[Array, "entries entries"]:
    """A fixed last layer that shortens each direction of L by how strongly the residuals answer to it.

    Without it, Adam crawls along the narrow valleys of an oscillating system.
    """
    slopes, values = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(jnp.zeros(entries))
    weight = 1 / (1 + (values.clip(max=0) / _NEARLY_ACTIVE) ** 2)
    curvatures, directions = jnp.linalg.eigh(slopes.T * (weight / weight.sum()) @ slopes)
    return directions / jnp.sqrt(1 + curvatures.clip(min=0)) @ directions.T
