"""The guard's rehearsal. It has nothing to tune, so one set of trials counts its failures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfcbf_jax.certify.certificate import Certificate, GuardRehearsal
from mfcbf_jax.certify.confidence import percent, validation
from mfcbf_jax.errors import NoCertificateError
from mfcbf_jax.guard.compiled import covered, guard_model
from mfcbf_jax.guard.model import Model
from mfcbf_jax.trials._runner import HazardResult, HazardRunner, hazard_scale
from mfcbf_jax.trials.hazards import SHAPES, Hazard, HazardScale, random_hazard
from mfcbf_jax.trials.rehearsal import Plan, first_that_fits, simulated_only


class GuardTrials(NamedTuple):
    course: HazardResult
    hold: float
    seconds: float


def guard_of(certificate: Certificate, plan: Plan, hold: float | None, **options: Any) -> Model:
    """The `options` are those of `make_guard`."""
    speed = np.minimum(plan.speed, covered(certificate, None, None)[1])
    return guard_model(certificate, max_speed=speed, hold=hold, **options)


def guard_scale(certificate: Certificate, model: Model) -> HazardScale:
    scale = hazard_scale(certificate, model.max_speed)
    return scale._replace(rise=scale.rise + model.hold)


def run_guard_trials(
    certificate: Certificate,
    plan: Plan,
    model: Model,
    runner: HazardRunner,
    has_room: Callable[[np.ndarray], bool] | None = None,
) -> GuardTrials:
    """`has_room` says whether the robot can go straight to a point, from its start."""
    scale, random = guard_scale(certificate, model), np.random.default_rng([plan.seed, 3])

    def fits(hazard: Hazard) -> bool:
        return has_room is None or has_room(scale.size * np.asarray(hazard.axes[0]))

    hazards = [first_that_fits(lambda: random_hazard(random, scale), fits) for _ in range(plan.trials)]
    return GuardTrials(runner(model, hazards, scale.seconds), model.hold, scale.seconds)


def with_guard_rehearsal(
    certificate: Certificate, plan: Plan, trials: GuardTrials, robot: str, simulated: bool
) -> Certificate:
    """Raises `NoCertificateError` if the trials do not bound the failures by the risk asked for."""
    crossed, stopped, data = ~(trials.course.least >= 0), trials.course.stopped > 0, certificate.data
    checked = validation(int((crossed | stopped).sum()), len(crossed), plan.delta)
    counted = f"of {len(crossed):,} trials, {crossed.sum()} crossed and {stopped.sum()} were stopped"
    if checked.exact > plan.risk:
        raise NoCertificateError(
            f"Behind the guard, {counted}, which bounds the risk only by {percent(checked.exact)}, not "
            f"{percent(plan.risk)}. The robot does not answer as its log showed. Check that it is the same "
            "robot, and record more trials in the poses and with the payload that it has here."
        )
    statement = (
        f"With {100 * (1 - plan.delta):.6g}% confidence, the chance that one trial like the rehearsed ones "
        f"crosses a boundary, or is stopped for leaving the error bound, is at most {percent(checked.exact)} "
        f"({counted}) on {'the simulated ' * simulated}robot {robot} behind the guard with hold = "
        f"{trials.hold:g} s, where a trial is {trials.seconds:.2g} s from rest of driving, jogging, "
        f"circling or shaking at up to {max(plan.speed):.3g} {data.unit} per joint against a "
        f"{', a '.join(SHAPES[:-1])} or a {SHAPES[-1]}."
    )
    record = GuardRehearsal(
        statement=statement,
        robot=robot,
        speed=max(plan.speed),
        hold=trials.hold,
        least_h=float(np.min(trials.course.least)),
        validation=checked,
    )
    changes = {
        "guard_rehearsal": record,
        "warnings": tuple(dict.fromkeys([simulated_only(robot)] * simulated + [*certificate.warnings])),
        "data": data.model_copy(update={"speed": plan.speed, "simulated": data.simulated or simulated}),
    }
    return certificate.model_copy(update=changes)
