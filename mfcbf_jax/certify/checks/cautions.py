"""What a certificate's reader must know about the log behind it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.confidence import trials_needed
from mfcbf_jax.certify.response._verdict import verdict
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split, jumps

USEFUL_BOUND = 0.1
PAPER_WARNING = (
    "design=paper is not safe on every robot: one that lags its commands crosses the boundary at this α, and "
    "ε/α is not a distance. Use design=robust to guard a machine."
)


def cautions(certificate: Certificate, log: Log, split: Split) -> Iterator[str]:
    data, checked = certificate.data, certificate.tube.validation
    if certificate.design == "paper":
        yield PAPER_WARNING
    if certificate.response and (judged := verdict(certificate))[1]:
        yield f"The error bound may be too wide to use: lower max_speed, or record again. {judged[0]}"
    if idle := certificate.joints_not_excited:
        yield (
            f"Joint{'s' * (len(idle) > 1)} {', '.join(map(str, idle))}: not excited in this log, and so not "
            "covered. Keep them still, or record steps on them."
        )
    smooth = not jumps(log).any()
    if log.target is not None:
        if log.origin == "controller":
            yield (
                "The target is the controller's own (UR's target_q), which hides the delay and the smoothing "
                "that your targets will meet. Record the targets that you send."
            )
    elif log.origin == "controller" or (smooth and log.origin != "own"):
        sign = (
            "The command never jumps, so it is probably" if log.origin != "controller" else "The command is"
        )
        remedy = (
            f"A latency of {data.latency:g} s was added"
            if data.latency
            else "Add a known delay with latency="
        )
        yield (
            f"{sign} the controller's own ramp (UR's target_qd). That hides the delay and the acceleration "
            f"limit that a filter's commands will meet, so α may be far too high. {remedy}; give the limit "
            "with acceleration=, or record your own commands with `mfcbf collect`."
        )
    elif smooth:
        yield (
            "The command never jumps, and a filter's does. An acceleration limit that this log never reached "
            "would make α too high: give it with acceleration=, or record steps with `mfcbf collect`."
        )
    if data.by_travel and not log.derived:
        yield "The measured velocity is too rough for a tube, so the robot was judged by its travel."
    if log.position is not None and certificate.response and not certificate.response.from_positions:
        yield (
            "The measured positions are not used: their changes disagree with the measured velocity, as when "
            "they wrap round or are in another unit. The response was fitted to the "
            "summed velocity, but the guard's monitor reads positions, so it may stop the robot far more "
            "often than the bound says. Mend the readings, or learn from a log without the velocities."
        )
    if checked.trajectories < (needed := trials_needed(USEFUL_BOUND, checked.delta)):
        yield (
            f"Too few trajectories are held out for a useful bound on the tube: {checked.trajectories}, "
            f"which bounds the chance of leaving it only by {np.ceil(100 * checked.exact):.0f}%. A bound of "
            f"{USEFUL_BOUND:.0%} takes {needed} held out, so {2 * needed} trials."
        )
    if split.kind != "trials":
        yield (
            "The trajectories come from one continuous run, or a few, so they are not independent as the "
            "bounds assume. Record separate trials for a bound that can be relied on."
        )
    parts: dict[str, Any] = {"the tube": certificate.tube, "the tube around the ramp": certificate.ramp_tube}
    for name, part in (parts | {"the response's error bound": certificate.response}).items():
        if part and part.validation.violations and part.validation.exact > USEFUL_BOUND / 2:
            sequel = "It was widened to hold them, and a fresh one may leave it again."
            if split.kind == "trials":
                sequel = "The robot varies more than training showed: find out why, or record more trials."
            counted = f"{part.validation.violations} of {part.validation.trajectories}"
            yield f"{counted} held-out trajectories left {name}. {sequel}"
