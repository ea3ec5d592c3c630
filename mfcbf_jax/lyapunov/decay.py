"""The decay condition V̇ + λV ≤ ε, at a point or integrated over a window. Both are linear in P."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Values = Array | np.ndarray
TINY = 1e-100  # keeps 0/0 out of a ratio to V


class Samples(NamedTuple):
    """Where `window` is 0, `after` is the state's derivative; otherwise the state that much later."""

    state: Float[Values, "samples n"]
    after: Float[Values, "samples n"]
    window: Float[Values, " samples"]


def pointwise_samples(states: Float[np.ndarray, "trajectories ticks n"], period: float) -> Samples:
    """Samples from clean, evenly sampled trajectories, with central differences for the derivative:

    ė[k] = (e[k+1] − e[k−1]) / (2·period).
    """
    n = states.shape[-1]
    slopes = (states[:, 2:] - states[:, :-2]).reshape(-1, n) / (2 * period)
    return Samples(states[:, 1:-1].reshape(-1, n), slopes, np.zeros(len(slopes)))


def quadratic_along(matrix: Float[np.ndarray, "n n"], samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """V = eᵀPe at each sample; and V̇ = 2eᵀPė there or, for a sample with a window, V at the window's end.

    Args:
        matrix: P.
        samples: States, each with its derivative or with the state a window later.
    """
    state, after, window = map(np.asarray, samples)
    later = np.einsum("ki,ki->k", np.where(window[:, None] > 0, after, 2 * state) @ matrix, after)
    return np.einsum("ki,ki->k", state @ matrix, state), later


def decay_residual(samples: Samples, matrix: Float[np.ndarray, "n n"], rate: float) -> np.ndarray:
    """The least ε that each sample needs: V̇ + λV, or λ(V(t+T) − e^(−λT) V(t)) / (1 − e^(−λT)).

    Args:
        samples: States, each with its derivative or with the state a window T later.
        matrix: P.
        rate: λ.
    """
    return _residual(*quadratic_along(matrix, samples), samples.window, rate)


def least_epsilon(now: Values, after: Values, window: Values, rate: float) -> float:
    """Algorithm 1's last step: the smallest ε ≥ 0 with V̇ + λV − ε ≤ 0 at every sample.

    Args:
        now: V at each sample.
        after: V̇ there, or V at the end of its window.
        window: Each sample's window in seconds, or 0.
        rate: λ.
    """
    return max(0.0, float(_residual(now, after, window, rate).max()))


def strict_rate(now: Values, after: Values, window: Values, top: float = np.inf) -> float:
    """The largest λ ≤ top with V̇ + λV ≤ 0 at every sample, or 0. The arguments are `least_epsilon`'s."""
    now, after, window = (np.asarray(part)[np.asarray(now) > 0] for part in (now, after, window))
    ratio, windowed = after / now, window > 0
    rates = np.where(windowed, -np.log(ratio.clip(min=TINY)) / np.where(windowed, window, 1), -ratio)
    return float(max(0.0, rates.min(initial=top)))


def _residual(now: Values, after: Values, window: Values, rate: float) -> np.ndarray:
    now, after, windowed = np.asarray(now), np.asarray(after), np.asarray(window) > 0
    kept = np.exp(-rate * np.where(windowed, window, 1))
    return np.where(windowed, rate * (after - kept * now) / (1 - kept), after + rate * now)


def excess(now: Array, after: Array, window: Array, rate: Array, level: Array) -> Array:
    """(V̇ + λV)/λ − level, or its integrated form, (V(t+T) − e^(−λT) V(t)) / (1 − e^(−λT)) − level.

    Args:
        now: V at each sample.
        after: V̇ there, or V at the end of its window.
        window: Each sample's T in seconds, or 0.
        rate: λ.
        level: ε/λ.
    """
    kept = jnp.exp(-rate * jnp.where(window > 0, window, 1))
    return jnp.where(window > 0, (after - kept * now) / (1 - kept), after / rate + now) - level


def proven_rate(now: Array, after: Array, window: Array, level: Array, top: Array) -> Float[Array, ""]:
    """The largest λ ≤ top with ε/λ ≤ level at every sample, or 0 if there is none.

    A sample above the level caps λ, and one that rises below it needs λ to be large enough. Each turns at
    λ = −V̇/(V − level), or with a window at λ = −ln((V(t+T) − level)/(V(t) − level))/T. The arguments are
    those of `excess`.
    """
    above = now - level
    windowed: Bool[Array, " samples"] = window > 0
    ratio = (after - jnp.where(windowed, level, 0)) / jnp.where(above == 0, -1e-300, above)
    limit = jnp.where(windowed, -jnp.log(jnp.maximum(ratio, 0)) / jnp.where(windowed, window, 1), -ratio)
    most = jnp.where(above > 0, limit, top).min().clip(max=top)
    least = jnp.where(above > 0, 0, limit).max()
    return jnp.where(most >= least, most.clip(min=0), 0)
