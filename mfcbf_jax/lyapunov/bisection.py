"""The paper's Algorithm 1: bisect on λ, training at each trial value, with every seed at once."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

ROUNDS = 50  # most trial values of λ
_ROUGH = 0.1  # the relative width at which the first bisection stops, and later ones start
_LEAST_RATE = 1e-4  # of the bracket's top: below it, no rate passes
_ROOM = 4  # times the latest gain in the proved rate, kept above it after a failure


class Trained(NamedTuple):
    """What one training run gives."""

    rate: Float[Array, ""]  # the largest λ that `parameters` prove on all the samples, or 0
    parameters: Any
    latest: Any  # where the next run may start
    loss: Float[Array, " epochs"]


class Bracket(NamedTuple):
    """The state of Algorithm 1."""

    low: Any  # the best λ that has been proved; 0 while there is none
    high: Any
    parameters: Any  # those that prove `low`
    latest: Any
    rounds: Any
    rates_tried: Any
    loss: Any


def open_bracket(top: float, parameters: Any, latest: Any, epochs: int) -> Bracket:
    """λ ∈ [0, top], before any training."""
    history = np.zeros((), int), np.zeros(ROUNDS), np.zeros((ROUNDS, epochs))
    return Bracket(np.zeros(()), np.asarray(top), parameters, latest, *history)


def bisect(
    train: Callable[[Any, Bracket, Array], Trained], seeds: Any, first: Bracket, top: Any, resolution: Any
) -> Bracket:
    """Train at λ = (λ_min + λ_max)/2; raise λ_min if that succeeds, and lower λ_max if not. Works under jit.

    λ_min becomes the rate that the trained V proves, which may lie on either side of the trial value.

    Args:
        train: One training run, `train(seed, bracket, rate)`.
        seeds: What differs between the runs, such as initial weights, stacked along a first axis.
        first: The bracket that every seed starts from.
        top: No λ above this is tried.
        resolution: The relative width at which a bracket is closed.

    Returns:
        Each seed's last bracket, stacked.
    """

    def unresolved(bracket: Bracket) -> Array:
        # A seed whose bracket lies below what another has proved cannot win.
        wide = bracket.high - jax.lax.pmax(bracket.low, "seeds") > resolution * bracket.high
        return wide & (bracket.rounds < ROUNDS) & (bracket.high > _LEAST_RATE * top)

    def with_seed(seed: Any) -> Bracket:
        def try_rate(bracket: Bracket) -> Bracket:
            rate = (bracket.low + bracket.high) / 2
            trained = train(seed, bracket, rate)
            low, better = jnp.maximum(trained.rate, bracket.low), trained.rate > bracket.low
            # A failure may be the optimiser's: while the proved rate still climbs, keep room above it.
            after_failure = jnp.maximum(rate, low + _ROOM * (low - bracket.low))
            after_success = jnp.where(low >= bracket.high, (1 + _ROUGH) * low, bracket.high)
            return Bracket(
                low=low,
                high=jnp.minimum(top, jnp.where(low >= rate, after_success, after_failure)),
                parameters=either(better, trained.parameters, bracket.parameters),
                latest=trained.latest,
                rounds=bracket.rounds + 1,
                rates_tried=bracket.rates_tried.at[bracket.rounds].set(rate),
                loss=bracket.loss.at[bracket.rounds].set(trained.loss),
            )

        return jax.lax.while_loop(unresolved, try_rate, first)

    count = None if jax.tree.leaves(seeds) else 1  # a V may have nothing to learn
    return jax.vmap(with_seed, axis_name="seeds", axis_size=count)(seeds)


def best_of_seeds(
    bisect_to: Callable[[Bracket, float], Bracket],
    first: Bracket,
    resolution: float,
    restart: Callable[[Bracket], Any] = lambda best: best.parameters,
) -> Bracket:
    """Bisect with each seed, and again from the best of them for as long as that gains.

    Training can fail at a λ that is feasible, so one closed bracket does not show the optimum.

    Args:
        bisect_to: `bisect`, as a function of the first bracket and the resolution.
        first: From `open_bracket`.
        resolution: The relative width of the last bracket.
        restart: The `latest` with which to go on from the best bracket.
    """
    best, width = first, max(_ROUGH, resolution)
    while True:
        found, width = jax.device_get(bisect_to(best, width)), resolution
        before, best = best.low, jax.tree.map(itemgetter(found.low.argmax()), found)
        if not best.low > before * (1 + 2 * resolution):
            return best
        best = best._replace(high=np.minimum(first.high, (1 + _ROUGH) * best.low), latest=restart(best))


def either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)
