"""Rehearsal: one set of closed-loop trials sets α and the margin, and a fresh set counts crossings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from mfcbf_jax.certify.certificate import Certificate, Rehearsal, Validation
from mfcbf_jax.certify.checks.cautions import PAPER_WARNING
from mfcbf_jax.certify.confidence import percent, trials_needed, validation
from mfcbf_jax.certify.tube.fit import safe_alpha
from mfcbf_jax.errors import InputError, NoCertificateError
from mfcbf_jax.sim._plants import AnyPlant
from mfcbf_jax.trials.virtual import Scale, Trial, draw_trial, run_filter_trials

MARGIN_BUDGET = 0.03  # seconds of travel at full speed
_PREFERRED = (1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.3, 8)
_MOST_ALPHAS = 9
_PADDING = 1.25
_DRAWS = 50


@dataclass(frozen=True)
class Plan:
    """All that is fixed before the first trial. Made by `plan_rehearsal`."""

    alphas: tuple[float, ...]  # tried in turn, until the margin is clearly too wide
    speed: tuple[float, ...]
    rise: float
    period: float
    max_margin: float
    risk: float
    delta: float
    crossings: int  # how many of the fresh trials may cross
    trials: int  # in each of the two sets
    sweep: int  # at each α
    seed: int

    def scale(self, alpha: float, margin: float = 0.0) -> Scale:
        return Scale(np.array(self.speed), alpha, margin, self.rise)


class Batch(NamedTuple):
    """Trials to run. Each is drawn from its own stream, so a resumed rehearsal meets the same ones."""

    fresh: bool  # for counting crossings, after all choices are made
    scale: Scale
    indices: range
    seed: int

    def stream(self, index: int) -> list[int]:
        return [self.seed, int(self.fresh), round(1e6 * self.scale.alpha), index]

    def trial(self, index: int, fits: Callable[[Trial], bool] | None = None) -> Trial:
        random = np.random.default_rng(self.stream(index))
        return first_that_fits(lambda: draw_trial(random, self.scale), fits)


def first_that_fits(draw: Callable[[], Any], fits: Callable[[Any], bool] | None) -> Any:
    """Or else the last of many."""
    for _ in range(_DRAWS):
        if (drawn := draw()) and (fits is None or fits(drawn)):
            break
    return drawn


Runner = Callable[[Batch], Float[np.ndarray, " trials"]]
"""Runs a batch behind the filter at its scale's α and margin, and returns each trial's least h."""


class Result(NamedTuple):
    alpha: float
    margin: float
    curve: dict[float, float]  # the margin needed at each α that was tried
    calibration: Float[np.ndarray, " trials"]  # least h at the chosen α, with no margin
    fresh: Float[np.ndarray, " trials"]  # least h with the margin
    validation: Validation


def plan_rehearsal(
    certificate: Certificate,
    period: float,
    *,
    risk: float = 0.01,
    confidence: float = 0.99,
    crossings: int = 9,
    sweep: int = 2000,
    alpha: float | None = None,
    max_margin: float | None = None,
    speed: float | None = None,
    seed: int = 0,
) -> Plan:
    """The number of trials follows from `risk`, `confidence` and the `crossings` that are allowed."""
    if not all(type(count) is int and 0 <= count <= 10_000 for count in (crossings, sweep)) or not sweep:
        raise InputError("crossings must be a whole number from 0, and sweep from 1, up to 10,000.")
    if speed is not None and speed > 1.05 * max(certificate.data.speed):
        raise InputError(
            f"speed={speed:g} is beyond the {max(certificate.data.speed):.3g} that the certificate covers."
        )
    if alpha is not None and not 0 < alpha * period <= 0.5:
        raise InputError(f"alpha must be positive and at most {0.5 / period:g}, half the control rate.")
    delta = round(1 - confidence, 12)
    trials, speeds = (
        trials_needed(risk, delta, crossings),
        np.minimum(certificate.data.speed, speed or np.inf),
    )
    learned = (
        certificate.alpha
        if certificate.design == "robust"
        else float(safe_alpha(certificate.tube.rate, certificate.tube.gain))
    )
    ladder = np.outer(10.0 ** np.arange(-4, 5), _PREFERRED).ravel().round(8)
    ladder = ladder[ladder <= 0.5 / period]
    first = max(int(np.searchsorted(ladder, learned, side="right")) - 1, 0)
    return Plan(
        alphas=(float(alpha),) if alpha else tuple(ladder[first : first + _MOST_ALPHAS].tolist()),
        speed=tuple(speeds.tolist()),
        rise=rise_time(certificate, float(speeds.max())),
        period=period,
        max_margin=max_margin or MARGIN_BUDGET * float(speeds.max()),
        risk=risk,
        delta=delta,
        crossings=crossings,
        trials=trials,
        sweep=min(sweep, trials),
        seed=seed,
    )


def rise_time(certificate: Certificate, speed: float) -> float:
    tube = certificate.tubes[-1]
    return float((2 + np.log(tube.gain)) / tube.rate + speed / (tube.acceleration or np.inf))


def rehearse(plan: Plan, run: Runner) -> Result:
    """The fresh trials are run once, after α and the margin are fixed, so their bound is exact."""
    swept, curve = {}, {}
    for alpha in plan.alphas:
        swept[alpha] = run(Batch(False, plan.scale(alpha), range(plan.sweep), plan.seed))
        curve[alpha] = _margin(plan, swept[alpha])
        if curve[alpha] > 1.5 * _budget(plan, curve):
            break
    alpha = max(alpha for alpha, margin in curve.items() if margin <= _budget(plan, curve))
    calibration = swept[alpha]
    if plan.sweep < plan.trials:
        more = run(Batch(False, plan.scale(alpha), range(plan.sweep, plan.trials), plan.seed))
        calibration = np.concatenate([calibration, more])
    margin = curve[alpha] = _margin(plan, calibration)
    fresh = run(Batch(True, plan.scale(alpha, margin), range(plan.trials), plan.seed))
    crossed = int((~(fresh >= 0)).sum())
    return Result(alpha, margin, curve, calibration, fresh, validation(crossed, len(fresh), plan.delta))


def batch_runner(plant: AnyPlant) -> Runner:
    def run(batch: Batch) -> np.ndarray:
        key = jax.random.key(
            int(np.random.SeedSequence([*batch.stream(batch.indices[0]), 1]).generate_state(1)[0])
        )
        trials = [batch.trial(index) for index in batch.indices]
        return np.asarray(
            run_filter_trials(plant, trials, batch.scale, batch.scale.alpha, batch.scale.margin, key).least_h
        )

    return run


def rehearsed_certificate(
    certificate: Certificate, plan: Plan, result: Result, robot: str, simulated: bool
) -> Certificate:
    """Raises `NoCertificateError` if the fresh trials do not bound the crossings by the risk asked for."""
    checked, data = result.validation, certificate.data
    counted = f"{checked.violations} of {checked.trajectories:,} fresh trials"
    if checked.exact > plan.risk:
        raise NoCertificateError(
            f"{counted} crossed at α = {result.alpha:g} with a margin of {result.margin:.3g}, which bounds "
            f"the risk only by {percent(checked.exact)}, not {percent(plan.risk)}. Rehearse at a lower "
            "alpha=, into a new folder. Repeating until it passes weakens the confidence: each try adds 1 − "
            "confidence."
        )
    statement = (
        f"With {100 * (1 - plan.delta):.6g}% confidence, the chance that one trial like the rehearsed ones "
        f"crosses a boundary is at most {percent(checked.exact)} ({counted} did) on "
        f"{'the simulated ' * simulated}robot {robot} at α = {result.alpha:g} /s and a margin of "
        f"{result.margin:.3g} {data.distance_unit}, where a trial is "
        f"{plan.scale(result.alpha, result.margin).seconds:.2g} s, from rest outside the margin, of driving "
        "to a goal behind a sphere or jogging at a sphere, along a wall or into a corner, with commands "
        f"limited to {max(plan.speed):.3g} {data.unit} per joint."
    )
    only = simulated_only(robot)
    kept = [
        warning
        for warning in certificate.warnings
        if warning != PAPER_WARNING and not warning.startswith(only[:30])
    ]
    return Certificate.model_validate(
        dict(certificate)
        | {
            "design": "rehearsed",
            "alpha": result.alpha,
            "margin": result.margin,
            "joint_alpha": (result.alpha,) * len(certificate.joints),
            "warnings": (*[only] * simulated, *kept),
            "data": data.model_copy(update={"speed": plan.speed, "simulated": data.simulated or simulated}),
            "rehearsal": Rehearsal(
                statement=statement,
                robot=robot,
                speed=max(plan.speed),
                risk=plan.risk,
                calibration_trials=len(result.calibration) + plan.sweep * (len(result.curve) - 1),
                validation=checked,
                alphas=tuple(result.curve),
                margins=tuple(result.curve.values()),
            ),
        }
    )


def simulated_only(robot: str) -> str:
    return f"It was rehearsed in simulation, and holds for the simulated robot {robot} alone."


def _margin(plan: Plan, least_h: np.ndarray) -> float:
    """The depth that a third of the allowed crossings exceed, padded, plus one tick's travel."""
    if not np.isfinite(least_h).all():
        raise NoCertificateError(
            "A trial ended with no finite position: the robot is not stable behind the filter."
        )
    rank = plan.crossings * len(least_h) // (3 * plan.trials)
    depth, lesser = (-np.sort(least_h)).take([rank, rank + 3], mode="clip").clip(min=0)
    # Where the deepest trials stand far apart, fresh ones go further past them.
    return float(max(_PADDING * depth, 2 * depth - lesser) + max(plan.speed) * plan.period)


def _budget(plan: Plan, curve: dict[float, float]) -> float:
    """The margin asked for; where no α manages that, little more than the least."""
    least = min(curve.values())
    return plan.max_margin if least <= plan.max_margin else _PADDING * least
