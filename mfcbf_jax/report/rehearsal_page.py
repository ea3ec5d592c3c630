"""The report on a rehearsal."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.report.page import Grid, Section, render_page
from mfcbf_jax.report.style import BLUE, GREY, ORANGE, RED, new_figure
from mfcbf_jax.report.summary import answer, usage
from mfcbf_jax.trials.rehearsal import Plan, Result

_LIMITS = [
    "The bound is for one trial. A long run meets obstacles many times, and its chance of crossing adds up.",
    "It assumes nothing about the robot except that trials are independent, and says nothing of faster or "
    "more abrupt commands, moving obstacles, other poses or another payload.",
    "This is no substitute for the robot's own safety system.",
]


def rehearsal_page(certificate: Certificate, learned: Certificate, plan: Plan, result: Result | None) -> str:
    """`result` is the filter's, if that was rehearsed."""
    if result is None:
        return render_page("Rehearsed guard certificate", [answer(certificate, _LIMITS), usage(certificate)])
    unit = certificate.data.distance_unit
    rule = (
        "A higher α lets the robot approach faster and needs a wider margin. The recommended point is the "
        f"highest α whose margin is at most {plan.max_margin:.2g} {unit}, or close to the least where none "
        f"is. It was chosen from {plan.sweep:,} trials at each α, before any fresh trial ran; only that "
        "point is validated. For another, rehearse with alpha=."
    )
    rows = [
        (f"{alpha:g}", f"{margin:.3g}", "chosen" * (alpha == result.alpha))
        for alpha, margin in result.curve.items()
    ]
    table = Grid(("α (1/s)", f"margin ({unit})", ""), rows)
    sections = [
        answer(certificate, _LIMITS),
        Section(
            "The margin that each α of the filter needs", [rule, _figure(learned, plan, result, unit), table]
        ),
        usage(certificate),
    ]
    return render_page("Rehearsed safety filter certificate", sections)


def _figure(learned: Certificate, plan: Plan, result: Result, unit: str) -> Figure:
    figure, (trade, closest) = new_figure(2, size=(10, 3.5))
    alphas = list(result.curve)
    trade.plot(alphas, list(result.curve.values()), "o-", color=BLUE, label="needed in trials")
    trade.plot(result.alpha, result.margin, "*", color=RED, markersize=16, label="chosen")
    trade.plot(learned.alpha, learned.margin, "s", color=ORANGE, label=f"before ({learned.design})")
    trade.axhline(plan.max_margin, color=GREY, linestyle=":", linewidth=1, label="max_margin")
    trade.set(xscale="log", xlabel="α (1/s)", ylabel=f"margin ({unit})", title="The trade-off")
    trade.set_xticks(alphas, [f"{alpha:g}" for alpha in alphas])
    trade.xaxis.set_minor_locator(NullLocator())
    trade.set_ylim(bottom=0)
    trade.legend(frameon=False, fontsize="small")
    for least_h, colour, label in (
        (result.calibration, ORANGE, "no margin"),
        (result.fresh, BLUE, "fresh, with the margin"),
    ):
        closest.step(
            np.sort(least_h),
            np.arange(1, len(least_h) + 1) / len(least_h),
            color=colour,
            where="post",
            label=label,
        )
    closest.axvline(0, color=GREY, linewidth=0.8)
    closest.set(
        yscale="log", xlabel=f"least h ({unit}); below 0 is a crossing", ylabel="share of trials this close"
    )
    closest.set(title=f"Closest approach at α = {result.alpha:g}", xlim=(None, 2.5 * result.margin))
    closest.legend(frameon=False, fontsize="small", loc="lower right")
    return figure
