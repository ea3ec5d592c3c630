"""The paper's loss, and one training run of any candidate V."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from mfcbf_jax.lyapunov.bisection import Trained, either
from mfcbf_jax.lyapunov.decay import TINY, Samples, excess, proven_rate
from mfcbf_jax.lyapunov.network import cholesky_factor, lyapunov_matrix, lyapunov_value

Loss = Callable[[Float[Array, " samples"]], Float[Array, ""]]


class Candidate(NamedTuple):
    """A family of Lyapunov functions. Every member must be zero where the error is, and positive elsewhere.

    The state may also hold a position, as in the paper's V(q, ė).
    """

    init: Callable[[PRNGKeyArray, int], Any]  # (key, n) to a pytree of parameters
    value: Callable[[Any, Float[Array, " n"]], Float[Array, ""]]  # (parameters, e) to V


def cholesky_candidate(condition: float = 200.0) -> Candidate:
    """The paper's V = eᵀLLᵀe, with L's entries as a plain vector in place of the network's output.

    Args:
        condition: The cap on the condition number of P = LLᵀ.
    """

    def value(entries: Array, state: Array) -> Array:
        return lyapunov_value(lyapunov_matrix(cholesky_factor(entries, len(state)), condition), state)

    return Candidate(lambda key, n: jax.random.normal(key, (n * (n + 1) // 2,)), value)


def hinge_loss(violation: Float[Array, " samples"]) -> Float[Array, ""]:
    """The mean of ψ = max(0, V̇ + λV + γ).

    Args:
        violation: V̇ + λV + γ at each sample. Training gives it in units of that sample's own λV, so
            that a late, small error has the same say as an early one, and shrinking V gains nothing.
    """
    return jnp.maximum(0, violation).mean()


def decaying_adam(learning_rate: Any, epochs: int) -> optax.GradientTransformation:
    """The default optimiser: Adam, with a step that falls to a hundredth along a cosine."""
    return optax.adam(optax.cosine_decay_schedule(learning_rate, epochs, 0.01), b2=0.99)


def along(candidate: Candidate, parameters: Any, samples: Samples) -> tuple[Array, Array]:
    """V at each sample; and V̇ = ∇V·ė there or, for a sample with a window, V at the window's end.

    Args:
        candidate: The form of V.
        parameters: Those of one member.
        samples: States, each with its derivative or with the state a window later.
    """

    def value(state: Array) -> Array:
        return candidate.value(parameters, state)

    def at(state: Array, after: Array, window: Array) -> tuple[Array, Array]:
        now, slope = jax.jvp(value, (state,), (after,))
        return now, jnp.where(window > 0, value(after), slope)

    return jax.vmap(at)(*map(jnp.asarray, samples))


def train(
    candidate: Candidate,
    parameters: Any,
    samples: Samples,
    rate: Any,
    optimiser: optax.GradientTransformation,
    epochs: int,
    loss: Loss = hinge_loss,
    gamma: Any = 1e-3,
    slack: Any = 0.0,
    top: Any = jnp.inf,
    epsilon: Any = 0.0,
) -> Trained:
    """Minimise `loss(V̇ + λV + γ − ε)` over the candidate's parameters. Works under jit and vmap.

    Args:
        candidate: The form of V.
        parameters: Where training starts, as from `candidate.init`.
        samples: All of them are used at every epoch.
        rate: λ.
        optimiser: Any Optax optimiser.
        epochs: The number of its steps.
        loss: See `hinge_loss`.
        gamma: γ, relative to λV.
        slack: ε/λ, relative to the largest V.
        top: No rate above this is reported.
        epsilon: A further ε, for a candidate that fixes the scale of V.

    Returns:
        The parameters of the epoch that proved the largest rate, that rate, and the loss at each epoch.
    """
    window, stepper = jnp.asarray(samples.window), optax.with_extra_args_support(optimiser)

    def objective(parameters: Any) -> tuple[Array, Array]:
        now, after = along(candidate, parameters, samples)
        level = slack * now.max() + epsilon / rate
        violation = excess(now, after, window, rate, level) / (now + level + TINY) + gamma
        proved = proven_rate(now, after, window, level, top)
        return loss(violation), jnp.where((now > 0).all() & (proved > 0), proved, 0)

    def epoch(carry: tuple, _: None) -> tuple[tuple, Array]:
        parameters, moments, best = carry
        (value, proved), gradient = jax.value_and_grad(objective, has_aux=True)(parameters)
        updates, moments = stepper.update(
            gradient, moments, parameters, value=value, grad=gradient, value_fn=lambda x: objective(x)[0]
        )
        best = either(proved > best[0], (proved, parameters), best)
        return (optax.apply_updates(parameters, updates), moments, best), value

    start = parameters, stepper.init(parameters), (jnp.zeros(()), parameters)
    (latest, _, best), losses = jax.lax.scan(epoch, start, length=epochs)
    return Trained(best[0], best[1], latest, losses)
