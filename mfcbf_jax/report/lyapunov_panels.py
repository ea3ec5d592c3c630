"""Panels that show a learned V = eᵀPe. Each draws on the axes that it is given."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from mfcbf_jax.lyapunov.decay import Samples, decay_residual
from mfcbf_jax.lyapunov.learner import LyapunovFit
from mfcbf_jax.report.style import BLUE, GREY, ORANGE, RED, SKY

_MOST_POINTS = 4000  # errors shown among the level sets
_MOST_LINES = 40  # trajectories shown against time


def draw_loss(axes: Axes, fit: LyapunovFit) -> None:
    """The hinge loss through the bisection: one curve for each trial λ, one after another."""
    epochs = np.arange(fit.loss.size).reshape(fit.loss.shape)
    proved = fit.rates_tried <= fit.decay_rate
    for chosen, colour, label in ((proved, BLUE, "trial λ ≤"), (~proved, ORANGE, "trial λ >")):
        if chosen.any():
            lines = axes.plot(epochs[chosen].T, fit.loss[chosen].T, color=colour, linewidth=1.2)
            lines[0].set_label(f"{label} {fit.decay_rate:.3g}")
    # Logarithmic, but with room for the zero at which training has converged.
    top = float(fit.loss.max()) or 1.0
    knee = 10 ** np.floor(np.log10(top) - 4)
    axes.set_yscale("symlog", linthresh=knee)
    axes.set(xlabel="epoch", ylabel="hinge loss", title="Training loss", ylim=(-0.2 * knee, 30 * top))
    if not fit.loss.any():
        note = "zero from the first epoch:\nV = ‖e‖² already passes"
        axes.text(0.5, 0.4, note, transform=axes.transAxes, ha="center", color=GREY)
    axes.legend(frameon=False, fontsize="small", ncols=2, loc="upper right")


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
