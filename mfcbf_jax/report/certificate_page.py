"""The report on a learned certificate."""

import numpy as np
from matplotlib.figure import Figure

from mfcbf_jax.certify.certificate import Certificate, Tube
from mfcbf_jax.certify.lyapunov import LyapunovEvidence
from mfcbf_jax.certify.pipeline import Evidence
from mfcbf_jax.certify.tube.acceleration import ramped
from mfcbf_jax.certify.tube.drift import spread_rows
from mfcbf_jax.certify.tube.fit import TubeShape, errors_of
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split
from mfcbf_jax.lyapunov.decay import Samples
from mfcbf_jax.report import lyapunov_panels
from mfcbf_jax.report.page import Block, Section, render_page
from mfcbf_jax.report.preview import preview_figure
from mfcbf_jax.report.response_panels import response_blocks
from mfcbf_jax.report.style import BLUE, COLOURS, GREY, ORANGE, SKY, new_figure
from mfcbf_jax.report.summary import answer, usage

_LIMITS = [
    "The bounds are on trajectories like the recorded ones. A guarded run crosses only if it leaves the "
    "response's error bound, but its commands differ from those recorded: `mfcbf rehearse` counts crossings.",
    "The filter's α and margin are proved for a linear loop with one non-negative response, a flat boundary "
    "and a start at rest outside the margin. They do not cover a boundary that bends round the robot; the "
    "guard does.",
    "Another payload, speed, acceleration setting or controller needs another log. This is no substitute for "
    "the robot's own safety system.",
]


def certificate_page(evidence: Evidence, levers: np.ndarray | None = None) -> str:
    """With an arm's `levers`, the verdict is in millimetres."""
    certificate = evidence.certificate
    limits = (
        [_LIMITS[0], _LIMITS[2]] if certificate.design == "paper" else [_margin_parts(evidence), *_LIMITS]
    )
    preview = (
        "Simulated, not measured: a stand-in for this robot, with the slowest response that its tube allows, "
        "drives at full speed to a goal behind an obstacle."
    )
    sections = [
        answer(certificate, limits, levers),
        Section("The response, which the guard uses", response_blocks(certificate, evidence.response)),
        Section("The error inside its tube", _tube_blocks(evidence)),
        Section("The paper's Lyapunov function", _lyapunov_blocks(evidence)),
        Section("With and without the filter", [preview, preview_figure(certificate)]),
        usage(certificate),
    ]
    return render_page("Safety filter certificate", sections)


def _margin_parts(evidence: Evidence) -> str:
    certificate = evidence.certificate
    tube = certificate.tubes[-1]
    if certificate.data.by_travel:
        return (
            "The robot was judged by its travel. The filter's α is that of the fitted response, and its "
            f"margin includes {tube.drift:.2g} {certificate.data.distance_unit} for what the response may "
            "miss."
        )
    braking = (
        f" + {evidence.robust.overshoot:.2g} for braking under the ramp" if certificate.ramp_tube else ""
    )
    return (
        f"The filter's margin is {tube.floor / certificate.alpha:.2g} for the error that never decays + "
        f"{tube.drift:.2g} for drift{braking}, in {certificate.data.distance_unit} of joint-space distance."
    )


def _tube_blocks(evidence: Evidence) -> list[Block]:
    certificate, log = evidence.certificate, evidence.log
    blocks: list[Block] = [
        "Each change of the command widens the tube, and it then narrows at its rate. Left and centre: the "
        "part of the log with the largest error. Right: the whole log; every point is under the diagonal.",
        _tube_figure(certificate, certificate.tube, log, evidence.split),
    ]
    if (tube := certificate.ramp_tube) and tube.acceleration:
        blocks += [
            f"Most of that error is a ramp of {tube.acceleration:.3g} {log.unit}² on the command. The robust "
            "design allows for the ramp separately, and uses the tube around the ramped command:",
            _tube_figure(certificate, tube, ramped(log, tube.acceleration), evidence.split),
        ]
    return blocks


def _tube_figure(certificate: Certificate, tube: Tube, log: Log, split: Split) -> Figure:
    errors = errors_of(log)
    bound = errors.bound(TubeShape(tube.rate, tube.gain, tube.floor))
    peak, reach = int(errors.size.argmax()), int(max(10 / tube.rate, 3 / certificate.alpha, 0.5) / log.period)
    first, end = np.searchsorted(log.segment, log.segment[peak] + np.arange(2))
    rows = slice(max(first, peak - reach), min(end, peak + reach))
    time = log.time[rows]

    figure, (motion, inside, everything) = new_figure(3, size=(10, 3.1), width_ratios=(1.3, 1.3, 1))
    for column in range(len(log.joints)):
        colour = COLOURS[column % len(COLOURS)]
        motion.plot(time, log.command[rows, column], "--", color=colour, linewidth=0.9)
        motion.plot(time, log.velocity[rows, column], color=colour, linewidth=1.1)
    motion.set(title="Command (dashed) and velocity", xlabel="time (s)", ylabel=log.unit)
    inside.fill_between(time, bound[rows], color=SKY, alpha=0.35, linewidth=0, label="tube")
    inside.plot(time, errors.size[rows], color=BLUE, linewidth=1.1, label="‖error‖")
    inside.set(
        title="The error in its tube", xlabel="time (s)", ylabel=log.unit, ylim=(0, 1.25 * bound[rows].max())
    )
    inside.legend(frameon=False, fontsize="small", ncols=2, loc="upper right")
    for chosen, colour, label in (
        (~split.training_rows, ORANGE, "held out"),
        (split.training_rows, BLUE, "training"),
    ):
        if len(shown := np.flatnonzero(chosen)):
            shown = shown[spread_rows(len(shown), 4000)]
            everything.plot(bound[shown], errors.size[shown], ".", color=colour, markersize=1.5, label=label)
    everything.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    everything.set(title="The whole log", xlabel="tube", ylabel="‖error‖", ylim=(0, 1.3 * errors.size.max()))
    everything.legend(
        frameon=False, fontsize="small", markerscale=5, ncols=2, columnspacing=0.5, handletextpad=0
    )
    return figure


def _lyapunov_blocks(evidence: Evidence) -> list[Block]:
    if (learned := evidence.learned) is None:
        return ["None was found; the warnings above say why."]
    fit, log = learned.fit, evidence.log
    figure, ((loss, levels), (condition, trade)) = new_figure(2, 2, size=(10, 6.4))
    lyapunov_panels.draw_loss(loss, fit, learned.samples)
    lyapunov_panels.draw_level_sets(
        levels, fit.P, np.asarray(learned.samples.state), [f"error {j} ({log.unit})" for j in log.joints]
    )
    lyapunov_panels.draw_decay_condition(
        condition, *along_holds(log, learned), fit.P, fit.decay_rate, fit.epsilon
    )
    lyapunov_panels.draw_epsilon(trade, learned.samples, fit.P, fit.decay_rate)
    return [
        "V = eᵀPe obeys V̇ + λV ≤ ε on every training trajectory while the command is held. P is scaled so "
        "that V peaks at 1. The decay condition is shown for held-out trajectories too, and each one above ε "
        "counts as "
        "failed." + " The robust design does not use λ." * (evidence.certificate.design == "robust"),
        figure,
    ]


def along_holds(log: Log, learned: LyapunovEvidence) -> tuple[Samples, np.ndarray]:
    """Every window of the log as a sample, and its time since the command was last changed."""
    rows, error = learned.rows, log.velocity - log.command
    later = rows + round(learned.lyapunov.window / log.period)
    first = np.maximum.accumulate(np.where(np.diff(rows, prepend=-2) > 1, rows, 0))
    return Samples(error[rows], error[later], log.time[later] - log.time[rows]), log.time[rows] - log.time[
        first
    ]
