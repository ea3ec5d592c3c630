"""From a log to a certificate."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from mfcbf_jax.certify.certificate import Certificate, Data, File, Lyapunov
from mfcbf_jax.certify.checks import diagnose
from mfcbf_jax.certify.checks._saturation import Unsaturated, slew_limits, without_saturation
from mfcbf_jax.certify.checks.cautions import cautions
from mfcbf_jax.certify.checks.steady import within_speed_limits
from mfcbf_jax.certify.confidence import joint_validation
from mfcbf_jax.certify.lyapunov import LyapunovEvidence, learn_from_log
from mfcbf_jax.certify.response.learning import ResponseEvidence, learn_response
from mfcbf_jax.certify.robust import RobustDesign, robust_design
from mfcbf_jax.certify.travel import by_travel
from mfcbf_jax.certify.tube.fit import safe_alpha
from mfcbf_jax.certify.tube.jitter import jitters, step_alpha
from mfcbf_jax.errors import InputError, NoCertificateError
from mfcbf_jax.logs import trajectories
from mfcbf_jax.logs.log import Log
from mfcbf_jax.lyapunov.learner import LearnerSettings


@dataclass(frozen=True)
class Settings:
    design: str = "robust"  # or "paper"
    alpha_share: float = 0.8  # the paper's design takes α as this share of λ
    delta: float = 0.01  # the bounds hold with confidence 1 − delta
    latency: float = 0.0  # seconds of known delay that the log does not show
    acceleration: float | None = None  # a known leading-joint ramp, such as speedJ's setting
    window: float | None = None  # seconds over which the decay condition is integrated; None chooses
    seed: int = 0
    learner: LearnerSettings | None = field(default_factory=LearnerSettings)  # None skips the paper's learner
    jerk: float | None = None  # a known limit, which the guard's commands then keep within

    def __post_init__(self) -> None:
        def within(value: object, low: float, high: float) -> bool:
            return isinstance(value, int | float) and not isinstance(value, bool) and low < value < high

        rules = {
            "design": ("robust or paper", self.design in ("robust", "paper")),
            "alpha_share": ("between 0 and 1", within(self.alpha_share, 0, 1)),
            "delta": ("between 0 and 1", within(self.delta, 0, 1)),
            "latency": ("from 0 to 10 seconds", self.latency == 0 or within(self.latency, 0, 10)),
            "acceleration": ("positive", self.acceleration is None or within(self.acceleration, 0, np.inf)),
            "jerk": ("positive", self.jerk is None or within(self.jerk, 0, np.inf)),
            "window": ("a positive number of seconds", self.window is None or within(self.window, 0, 1e6)),
            "seed": ("a whole number from 0", type(self.seed) is int and 0 <= self.seed < 2**32),
        }
        for name, (wanted, holds) in rules.items():
            if not holds:
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)}.")


class Evidence(NamedTuple):
    """A certificate, and what a report needs to show why it holds."""

    certificate: Certificate
    log: Log  # the covered joints, with any latency added
    split: trajectories.Split
    robust: RobustDesign
    learned: LyapunovEvidence | None
    response: ResponseEvidence | None = None


def certify(
    log: Log, settings: Settings = Settings(), announce: Callable[[str], object] = lambda _: None
) -> Evidence:
    """Raises `NoCertificateError`, with the cause, where the log supports no certificate."""
    # These matrices are small. On a busy machine, BLAS threads spend most of their time waiting.
    with threadpool_limits(1):
        return _certify(log, settings, announce)


def _certify(log: Log, settings: Settings, announce: Callable[[str], object]) -> Evidence:
    announce("Checking the log")
    if log.doubt:
        raise NoCertificateError(log.doubt)
    unsaturated = without_saturation(_excited(log))
    try:
        return _fitted(unsaturated, log.joints, settings, announce)
    except NoCertificateError as refusal:
        if not unsaturated.findings:
            raise
        found = " ".join(unsaturated.findings)
        raise NoCertificateError(f"{found}\nThe rest supports no certificate. {refusal}") from None


def _excited(log: Log) -> Log:
    excited = diagnose.excited_joints(log)
    return trajectories.select(log, columns=slice(None) if excited.all() else excited)


def _fitted(
    unsaturated: Unsaturated, joints: tuple[int, ...], settings: Settings, announce: Callable[[str], object]
) -> Evidence:
    """`joints` are all those of the log, covered or not."""
    log, top_speeds, findings = unsaturated
    log = _excited(log) if findings else log  # a joint may have moved only in the rows that were left out
    idle = tuple(joint for joint in joints if joint not in log.joints)
    log, limits = within_speed_limits(log, trajectories.split(log, settings.seed))
    diagnose.check_log(log, settings.latency)
    log = replace(
        trajectories.with_latency(log, settings.latency),
        acceleration=settings.acceleration or log.acceleration,
        jerk=settings.jerk or log.jerk,
    )
    split = trajectories.split(log, settings.seed)
    speeds = np.minimum(np.abs(log.command).max(0), [top_speeds.get(joint, np.inf) for joint in log.joints])
    speeds[list(limits)] = list(limits.values())

    announce("Fitting the tube")
    refusal = None
    try:
        fitted = None if log.derived else _by_velocity(log, split, speeds, settings.delta, announce)
    except diagnose.Unsettled as error:
        fitted, refusal = None, error
    answer: ResponseEvidence | str
    if fitted is None:
        followed, speeds, robust, answer = by_travel(log, split, speeds, settings.delta, refusal)
        log, findings = followed, [*findings, *slew_limits(log, followed, top_speeds)]
    else:
        robust, answer = fitted
    response = None if isinstance(answer, str) else answer
    found: LyapunovEvidence | str = "The paper's learner was not run."
    if fitted is None:
        found = "The paper's test needs a velocity that is measured, and free of ripple."
    elif settings.learner is not None:
        announce("Learning the Lyapunov function")
        found = learn_from_log(log, split, settings.learner, settings.seed, settings.delta, settings.window)
    learned = None if isinstance(found, str) else found

    alpha, margin, joint_alpha = robust.alpha, robust.margin, robust.joint_alpha
    if settings.design == "paper":
        if learned is None:
            raise NoCertificateError(f"{found} Use design=robust, or record held steps with `mfcbf collect`.")
        alpha, margin = paper_design(learned.lyapunov, settings.alpha_share)
        joint_alpha = (alpha,) * len(log.joints)
    relied_on: list[Any] = [robust.tube, robust.ramp_tube, response and response.response]
    relied_on += [learned and learned.lyapunov] * (settings.design == "paper")
    certificate = Certificate(
        design="paper" if settings.design == "paper" else "robust",
        alpha=alpha,
        margin=margin,
        joints=log.joints,
        joints_not_excited=idle,
        joint_rates=robust.joint_rates,
        joint_alpha=joint_alpha,
        data=_data(log, settings.latency, speeds, fitted is None),
        lyapunov=learned and learned.lyapunov,
        tube=robust.tube,
        ramp_tube=robust.ramp_tube,
        response=response and response.response,
        validation=joint_validation([part.validation for part in relied_on if part is not None]),
    )
    missing = [f"There is no Lyapunov function. {found} The tube does not need one."] * (learned is None)
    missing += [f"There is no response, so the guard falls back on α and the margin. {answer}"] * (
        response is None
    )
    missing += [
        f"Joint {log.joints[column]} has a speed limit of {limit:.3g} {log.unit}: faster commands move it no "
        "faster. Only speeds up to that are covered."
        for column, limit in limits.items()
    ]
    if response and response.stale:
        missing.append(
            f"The positions come in bursts, and are up to {response.stale:.2g} s stale. The error bound "
            "allows for that, so the guard keeps further off at speed."
        )
    warnings = (*cautions(certificate, log, split), *missing, *findings, *log.warnings)
    return Evidence(
        certificate.model_copy(update={"warnings": warnings}), log, split, robust, learned, response
    )


def _by_velocity(
    log: Log, split: trajectories.Split, speeds: np.ndarray, delta: float, announce: Callable[[str], object]
) -> tuple[RobustDesign, ResponseEvidence | str]:
    """The tube from the measured velocity, and then the response."""
    diagnose.check_ripple(log)
    robust = robust_design(log, split, delta)
    announce("Fitting the response")
    inner = robust.ramp_tube or robust.tube
    # One joint's ramp may as well be a torque limit, which the response tells apart.
    shared = inner.acceleration if len(log.joints) > 1 else log.acceleration
    lag = 1 / (4 * float(safe_alpha(inner.rate, inner.gain)))
    answer = learn_response(log, split, lag, shared, delta, speeds)
    most = step_alpha(answer.response, log.period) if not isinstance(answer, str) and jitters(log) else np.inf
    if most < max(robust.joint_alpha):
        robust = robust_design(log, split, delta, most)
    return robust, answer


def learn_certificate(log: Log, settings: Settings = Settings()) -> Certificate:
    """The certificate that `mfcbf learn` writes. Raises `NoCertificateError` where the log supports none."""
    return certify(log, settings).certificate


def paper_design(lyapunov: Lyapunov, alpha_share: float) -> tuple[float, float]:
    """The paper's α < λ and its margin ε/α."""
    alpha = alpha_share * lyapunov.decay_rate
    return alpha, lyapunov.epsilon / alpha


def _data(log: Log, latency: float, speeds: np.ndarray, travelled: bool) -> Data:
    return Data(
        files=tuple(File(name=source.name, sha256=source.sha256) for source in log.sources),
        samples=len(log.time),
        rate_hz=1 / log.period,
        speed=speeds.tolist(),
        unit=log.unit,
        origin=log.origin,
        acceleration=log.acceleration,
        speed_scaling=log.speed_scaling,
        latency=latency,
        simulated=log.simulated,
        command="velocity" if log.target is None else "position",
        by_travel=travelled,
        setup=tuple(log.setup.items()),
    )
