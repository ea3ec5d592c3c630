"""The paper's results beside ours, as sections that the page and the terminal both show."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from mfcbf_jax.certify.certificate import Lyapunov, Validation
from mfcbf_jax.lyapunov.learner import LyapunovFit
from mfcbf_jax.paper import published
from mfcbf_jax.paper.reproduction import true_rate
from mfcbf_jax.report.page import Block, Bullets, Code, Grid, Headline, Section, render_page
from mfcbf_jax.report.table_one_text import (
    Values,
    comparison,
    largest_difference,
    matching_signs,
    straight_line_differences,
)

_HEADER = ("", "paper", "ours", "difference")
_LOSS = (
    "The loss has one curve for each trial λ of the bisection, and cannot reach zero above the best λ. "
    "After each trial the lower bound moves to whatever rate the trained P proves on all the data."
)
STANDING = (
    "Reproduced: the linear example.",
    "Fitted, not reproduced: Table I. The paper gives neither its obstacle nor its gains, so the default "
    "scenario and robot (the twin) are fitted to ten of its cells. Thirteen of the other fourteen lie "
    "between fitted ones, and so test little. Our runs are simulated.",
    "Inferred: the count of violations behind the paper's bound. We chose it to give that bound, so their "
    "agreement is no check.",
    "Not recomputable without the authors' logs: the UR5e's λ, ε and L, and its count of violations.",
)


def results(
    example: LyapunovFit, counts: Validation, protocol: Lyapunov, least_h: Values
) -> dict[str, Section]:
    return {
        "example": _example(example),
        "bound": _bound(counts),
        "protocol": _protocol(protocol),
        "avoidance": _table(least_h),
    }


def reproduction_page(
    sections: Mapping[str, Section], figures: Mapping[str, Figure], least_h: Values, settings: str
) -> str:
    """Each section with the figure of its name, after the verdict and before the `settings` used."""
    drawn: dict[str, list[Block]] = {name: [figure] for name, figure in figures.items()}
    drawn["example"].append(_LOSS)
    headline = [
        ("Table I, fitted cells: off by up to", f"{largest_difference(least_h, True):.4f} rad"),
        ("The other cells: off by up to", f"{largest_difference(least_h, False):.4f} rad"),
        ("Safe or crossed as in the paper", f"{matching_signs(least_h)} of {len(least_h)}"),
    ]
    return render_page(
        "The paper, computed again",
        [
            Section("What holds", [published.CITATION + ".", Headline(headline), Bullets(STANDING)]),
            *(
                Section(section.title, [*section.blocks, *drawn.get(name, [])])
                for name, section in sections.items()
            ),
            Section("The robot and the scenario of this run", [Code(settings)]),
        ],
    )


def _example(fit: LyapunovFit) -> Section:
    theirs = published.EXAMPLE_FACTOR @ published.EXAMPLE_FACTOR.T
    rows = [
        _row("λ on the data", published.EXAMPLE_RATE, fit.decay_rate, ".2f"),
        _row("λ that P proves", true_rate(theirs), true_rate(fit.P), ".2f"),
        _factors(published.EXAMPLE_FACTOR, fit.P),
    ]
    text = (
        "ẋ = [[0, 1], [−1, −2]]x, from ten trajectories. Each P is also checked against the true matrix, "
        "for which no λ reaches 2. The first trial λ is the paper's 1.5."
    )
    return Section("The linear example", [text, Grid(_HEADER, rows)])


def _bound(counts: Validation) -> Section:
    text = (
        f"The paper's figure implies {counts.violations} violations in its {counts.trajectories} test "
        f"trajectories, at δ = {counts.delta}. The paper does not print that count, so ours equals its "
        "bound by construction."
    )
    rows = [
        _row("Chernoff bound", published.BOUND, counts.chernoff, ".2%"),
        ("exact binomial bound", "", f"{counts.exact:.2%}", ""),
    ]
    return Section("The bound", [text, Grid(_HEADER, rows)])


def _protocol(ours: Lyapunov) -> Section:
    checked = ours.validation
    text = (
        f"Two joints, velocities uniform in [0, 1]²; {checked.violations} of {checked.trajectories} test "
        f"trajectories broke the condition, over windows of {ours.window:.3g} s. This is the paper's "
        "protocol on another robot, so the values need not agree. ε scales with P, and our V peaks at 1."
    )
    rows = [
        _row("λ" + " (ours: at least)" * ours.at_least, published.RATE, ours.decay_rate, ".2f"),
        _row("ε", published.EPSILON, ours.epsilon, ".4f"),
        _factors(published.FACTOR, np.array(ours.P)),
        _row("Chernoff bound", published.BOUND, checked.chernoff, ".2%"),
        ("exact binomial bound", "", f"{checked.exact:.2%}", ""),
    ]
    return Section("The UR5e protocol, simulated", [text, Grid(_HEADER, rows)])


def _table(least_h: Values) -> Section:
    between, simulated, straight = straight_line_differences(least_h)
    (before, last), ours = published.TABLE[-2:], least_h[-1]
    agrees = (ours > least_h[-2]) == (last.min_h > before.min_h)
    text = (
        "The least h, in rad, under the paper's condition with ε; a negative one is a crossing. The fitted "
        f"cells differ by at most {largest_difference(least_h, True):.4f}, and {matching_signs(least_h)} of "
        f"{len(least_h)} cells have the paper's sign. In the {between} cells between two fitted ones at "
        f"their α, ours differ by up to {simulated:.4f}, and a straight line between them by {straight:.4f}. "
        f"The one extrapolation, to α = {last.alpha:g}, is {abs(ours / last.min_h - 1):.0%} off, and from "
        f"α = {before.alpha:g} it trends {'as the paper does' if agrees else 'the wrong way'}."
    )
    return Section("Table I, simulated", [text, comparison(least_h)])


def _row(name: str, theirs: float, ours: float, style: str) -> Sequence[str]:
    return name, f"{theirs:{style}}", f"{ours:{style}}", f"{ours - theirs:+z{style}}".replace("-", "−")


def _factors(theirs: np.ndarray, matrix: np.ndarray) -> Sequence[str]:
    """Only the shape of P means anything, so both factors are scaled to start with 1."""
    entries = (factor[1] / factor[0, 0] for factor in (theirs, np.linalg.cholesky(matrix)))
    return "L/L₁₁, second row", *(f"{a:z.3f}, {b:.3f}".replace("-", "−") for a, b in entries), ""
