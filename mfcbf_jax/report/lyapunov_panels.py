"""Panels that show a learned V = eᵀPe. Each draws on the axes that it is given."""

from collections.abc import Sequence
from itertools import combinations

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from mfcbf_jax.lyapunov.decay import Samples, decay_residual
from mfcbf_jax.lyapunov.learner import LyapunovFit
from mfcbf_jax.lyapunov.training import cholesky_candidate, decaying_adam, train
from mfcbf_jax.report.style import BLUE, GREY, ORANGE, RED, SKY

_MOST_POINTS = 4000  # errors shown among the level sets
_COLD_SAMPLES = 2048  # the hardest
_MOST_LINES = 40  # trajectories shown against time


def draw_loss(axes: Axes, fit: LyapunovFit, samples: Samples | None = None) -> None:
    """The hinge loss at each trial λ and, with `samples`, in one run from a skewed L at the λ found.

    Each trial starts from the last one's P, so only that run shows a whole training.
    """
    epochs, losses = 1 + np.arange(fit.loss.shape[1]), [fit.loss]
    proved = fit.rates_tried <= fit.decay_rate
    for chosen, colour, label in ((proved, SKY, "trial λ ≤"), (~proved, ORANGE, "trial λ >")):
        if chosen.any():
            lines = axes.plot(epochs, fit.loss[chosen].T, color=colour, linewidth=0.8, alpha=0.7)
            lines[0].set_label(f"{label} {fit.decay_rate:.3g}")
    if samples is not None:
        rows = np.resize(np.argsort(-decay_residual(samples, fit.P, fit.decay_rate)), _COLD_SAMPLES)
        few = Samples(*(np.asarray(part)[rows] for part in samples))
        epsilon = fit.epsilon / np.linalg.eigvalsh(fit.P)[0]
        with jax.enable_x64(True):
            losses.append(np.asarray(_loss_from_cold(few, fit.decay_rate, epsilon, len(epochs))))
        axes.plot(epochs, losses[-1], color=BLUE, linewidth=1.8, label="from a skewed L")
    # Logarithmic, but with room for the zero at which training has converged.
    top = float(max(loss.max() for loss in losses)) or 1.0
    knee = 10 ** np.floor(np.log10(top) - 4)
    axes.set_yscale("symlog", linthresh=knee)
    axes.set(xscale="log", xlabel="epoch", ylabel="hinge loss", ylim=(-0.2 * knee, 30 * top))
    axes.set_title("Training loss")
    axes.legend(
        frameon=False, fontsize="small", ncols=3, loc="upper right", columnspacing=1, handlelength=1.2
    )


@jax.jit(static_argnames="epochs")
def _loss_from_cold(samples: Samples, rate: float, epsilon: float, epochs: int) -> jax.Array:
    candidate, n = cholesky_candidate(), samples.state.shape[1]
    entries = np.linspace(2, -1, n * (n + 1) // 2)
    return train(candidate, entries, samples, rate, decaying_adam(0.1, epochs), epochs, epsilon=epsilon).loss


def draw_level_sets(
    axes: Axes,
    matrix: Float[np.ndarray, "n n"],
    states: Float[np.ndarray, "samples n"],
    names: Sequence[str],
) -> None:
    """Level sets of V among the `states`, whose columns `names` label.

    Of more than two states, the pair that P stretches most is shown, with the ellipsoids' shadows on
    their plane. Of one state, V itself.
    """
    states = np.asarray(states)
    reach = 1.05 * float(np.abs(states).max())
    shown = states[np.random.default_rng(0).permutation(len(states))[:_MOST_POINTS]]
    line = np.linspace(-reach, reach, 201)
    dots = {"color": GREY, "markersize": 2, "alpha": 0.35, "markeredgewidth": 0, "rasterized": True}
    if len(matrix) == 1:
        axes.plot(line, matrix[0, 0] * line**2, color=BLUE)
        axes.plot(shown[:, 0], np.zeros(len(shown)), "o", **dots)  # type: ignore[arg-type]
        axes.set(ylabel="V", title="V, over the recorded states")
        axes.set_xlabel(names[0], parse_math=False)
        return
    inverse = np.linalg.inv(matrix)
    pairs = [list(pair) for pair in combinations(range(len(matrix)), 2)]
    pair = max(pairs, key=lambda pair: np.linalg.cond(inverse[np.ix_(pair, pair)]))
    shadow = np.linalg.inv(inverse[np.ix_(pair, pair)])
    grid = np.stack(np.meshgrid(line, line), axis=-1)
    largest = np.einsum("ki,ki->k", states[:, pair] @ shadow, states[:, pair]).max() or 1.0
    axes.plot(*shown[:, pair].T, "o", **dots)  # type: ignore[arg-type]
    values = np.einsum("xyi,xyi->xy", grid @ shadow, grid)
    levels = largest * np.linspace(0.2, 1, 5) ** 2
    contours = axes.contour(line, line, values, levels, colors=BLUE, linewidths=1)
    axes.clabel(contours, fmt=lambda level: f"{float(f'{level:.2g}'):g}", fontsize="x-small")
    axes.set(aspect="equal", title="Level sets of V" + (", projected" if len(matrix) > 2 else ""))
    axes.set_xlabel(names[pair[0]], parse_math=False)
    axes.set_ylabel(names[pair[1]], parse_math=False)


def draw_decay_condition(
    axes: Axes,
    samples: Samples,
    time: Float[np.ndarray, " samples"],
    matrix: Float[np.ndarray, "n n"],
    rate: float,
    epsilon: float,
) -> None:
    """V̇ + λV along some trajectories, the worst among them. `time` starts again with each trajectory."""
    residual = decay_residual(samples, matrix, rate)
    starts = np.flatnonzero(np.diff(time, prepend=np.inf) <= 0)
    spans = [slice(*ends) for ends in zip(starts, [*starts[1:], len(time)], strict=True)]
    for span in spans[:: -(-len(spans) // _MOST_LINES)]:
        axes.plot(time[span], residual[span], color=SKY, linewidth=0.6, alpha=0.6)
    worst = spans[np.searchsorted(starts, residual.argmax(), side="right") - 1]
    axes.plot(time[worst], residual[worst], color=BLUE, label=f"the worst of {len(spans):,} trajectories")
    axes.axhline(epsilon, color=RED, linestyle="--", linewidth=1, label=f"ε = {epsilon:.3g}")
    # The deep negative values of large errors would otherwise flatten all that happens near ε.
    if (peak := max(epsilon, residual.max())) > 0:
        axes.set_ylim(max(-4 * peak, min(residual.min(), 0) - 0.1 * peak), 2 * peak)
    window = float(np.mean(samples.window))
    label = r"$\dot V + \lambda V$" + (f", over {window:.3g} s" if window else "")
    axes.set(xlabel="time in the trajectory (s)", ylabel=label, title="The decay condition")
    axes.legend(fontsize="small", loc="lower right", edgecolor="none")


def draw_epsilon(
    axes: Axes, samples: Samples, matrix: Float[np.ndarray, "n n"], rate: float, slack: float = 0.0
) -> None:
    """The ε that this P needs at each λ, and with `slack` the most that the learner allows."""
    rates = rate * np.linspace(0.05, 1.5, 30)
    needed = [max(0.0, decay_residual(samples, matrix, each).max()) for each in (*rates, rate)]
    axes.plot(rates, needed[:-1], color=BLUE, label="needed by this V")
    if slack:
        level = slack * np.square(samples.state).sum(axis=1).max()
        axes.plot(rates, level * rates, "--", color=GREY, linewidth=1, label="allowed")
    axes.plot(rate, needed[-1], "o", color=RED, label=f"λ = {rate:.3g}")
    axes.set(xlabel="λ (1/s)", ylabel="ε", title="ε against λ")
    axes.legend(frameon=False, fontsize="small")
