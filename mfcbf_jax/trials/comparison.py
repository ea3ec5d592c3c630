"""Guessed gains and the three designs, on one robot and the same trials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfcbf_jax.certify.pipeline import Settings, certify, paper_design
from mfcbf_jax.errors import NoCertificateError
from mfcbf_jax.logs.log import Log
from mfcbf_jax.trials import rehearsal
from mfcbf_jax.trials.virtual import Outcome, Scale, Trial, draw_trial

TrialRunner = Callable[[Sequence[Trial], Scale, float, float, float], Outcome]
"""Runs the trials, made at that scale, behind a filter with an α and a margin, for so many seconds."""


@dataclass(frozen=True)
class Protocol:
    guesses: tuple[float, ...]  # values of α to try with no margin
    runs: int  # for the robust design
    peer_runs: int  # the first so many of them, for the others
    risk: float  # of the rehearsal
    seed: int


class Score(NamedTuple):
    design: str
    runs: int = 0  # 0 where the design was refused
    crossings: int = 0
    depth: float | None = None  # of the deepest crossing
    alpha: float | None = None
    margin: float | None = None
    slowdown: float | None = None  # the median time to a goal, over that of a straight run at full speed
    refusal: str = ""


def score_designs(
    log: Log, run_trials: TrialRunner, runner: rehearsal.Runner, protocol: Protocol
) -> list[Score]:
    """Every design sees the log alone, except the rehearsed one, which also has `runner`'s trials."""
    try:
        certificate = certify(log, Settings(seed=protocol.seed)).certificate
    except NoCertificateError as refusal:
        return [Score("robust", refusal=str(refusal))]
    designs = {f"guess α = {alpha:g}": (alpha, 0.0) for alpha in protocol.guesses}
    refused = []
    if certificate.lyapunov is None:
        refused.append(Score("paper", refusal="No decay rate passes."))
    else:
        designs["paper"] = paper_design(certificate.lyapunov, Settings.alpha_share)
    designs["robust"] = certificate.alpha, certificate.margin
    plan = rehearsal.plan_rehearsal(
        certificate, log.period, risk=protocol.risk, crossings=1, sweep=protocol.peer_runs, seed=protocol.seed
    )
    try:
        rehearsed = rehearsal.rehearsed_certificate(
            certificate, plan, rehearsal.rehearse(plan, runner), "", True
        )
        designs["rehearsed"] = rehearsed.alpha, rehearsed.margin
    except NoCertificateError as refusal:
        refused.append(Score("rehearsed", refusal=str(refusal)))

    scale, random = (
        plan.scale(certificate.alpha, certificate.margin),
        np.random.default_rng([protocol.seed, 2]),
    )
    trials = [draw_trial(random, scale) for _ in range(protocol.peer_runs)]
    trials += [_harsher(random, scale) for _ in range(protocol.runs - protocol.peer_runs)]
    scores = []
    for design, (alpha, margin) in designs.items():
        chosen = trials if design == "robust" else trials[: protocol.peer_runs]
        # A gain below the one that sized the trials needs longer to arrive.
        seconds = 1.25 * scale.seconds + 6 * max(0, 1 / alpha - 1 / scale.alpha)
        least_h, arrival = map(np.asarray, run_trials(chosen, scale, alpha, margin, seconds))
        crossings, depth = int((~(least_h >= 0)).sum()), max(0.0, -float(least_h.min()))
        scores.append(
            Score(
                design,
                len(chosen),
                crossings,
                depth,
                alpha,
                margin,
                _slowdown(chosen[: protocol.peer_runs], arrival, scale),
            )
        )
    return scores + refused


def _harsher(random: np.random.Generator, scale: Scale) -> Trial:
    """Half of these jog more abruptly than any rehearsal, with every joint at full speed."""
    if random.random() < 0.5:
        return draw_trial(random, scale)
    trial = draw_trial(random, scale, shortest_hold=0.05)
    return trial._replace(jogs=np.sign(trial.jogs) * scale.speed)


def _slowdown(trials: Sequence[Trial], arrival: np.ndarray, scale: Scale) -> float | None:
    """None for a single joint, which cannot pass a sphere."""
    ratios = [
        time / np.abs(t.goal / scale.speed).max()
        for t, time in zip(trials, arrival, strict=False)
        if t.kind == 0
    ]
    return float(np.median(ratios)) if ratios and len(scale.speed) > 1 else None
