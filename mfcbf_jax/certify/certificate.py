"""What a certificate holds. docs/certificate.md describes each field."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

FORMAT_VERSION = 4

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=0)]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Validation(_Record):
    """With confidence 1 − delta, a fresh trajectory fails with probability at most `exact`."""

    trajectories: Count
    violations: Count
    delta: Annotated[float, Field(gt=0, lt=1)]
    chernoff: Probability
    exact: Probability


class Lyapunov(_Record):
    """V = eᵀPe obeys V̇ + λV ≤ ε, integrated over `window` seconds (pointwise when that is 0)."""

    P: tuple[tuple[float, ...], ...]
    decay_rate: Positive
    epsilon: NonNegative
    window: NonNegative
    validation: Validation
    at_least: bool = False  # the search ran into its upper limit
    strict_rate: NonNegative | None = None  # the λ that this P has with ε = 0

    @model_validator(mode="after")
    def _positive_definite(self) -> Self:
        square = self.P and all(len(row) == len(self.P) for row in self.P)
        if not square or np.linalg.eigvalsh(np.array(self.P)).min() <= 0:
            raise ValueError("P must be a positive definite matrix")
        return self


class Tube(_Record):
    """‖e‖ ≤ gain·b + floor, where b adds up the command's changes and forgets them at `rate`."""

    rate: Positive
    gain: Annotated[float, Field(ge=1)]
    floor: NonNegative
    drift: NonNegative
    validation: Validation
    acceleration: Positive | None = None  # if set, "the command" is the one after this leading-joint ramp


class Bound(_Record):
    """How far a joint may be from its predicted position: `guard.response.error_bounds`."""

    floor: tuple[Positive, ...]
    knots: Annotated[tuple[Positive, ...], Field(min_length=1)]
    ahead: tuple[tuple[NonNegative, ...], ...]
    behind: tuple[tuple[NonNegative, ...], ...]
    aside: tuple[tuple[NonNegative, ...], ...]
    quick: tuple[NonNegative, ...]
    timing: NonNegative
    fading: Positive
    speed: Positive
    creep: NonNegative


class Interval(_Record):
    """A servo's joint stays between where it is and the targets of the last `transit` seconds, or nearly."""

    transit: Annotated[float, Field(gt=0, le=100)]
    overshoot: tuple[Positive, ...]  # how far beyond them each joint may go


class Response(_Record):
    """Where the robot goes for given commands: `guard.response`. The guard needs nothing else."""

    time_constants: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=64)]
    gain: tuple[tuple[float, ...], ...]
    pending: tuple[tuple[tuple[float, ...], ...], ...]
    acceleration: tuple[Positive, ...]  # the guard ramps no joint's command faster
    limit: tuple[Positive, ...]  # the robot's own ramp, which the jump after a late tick meets
    horizon: Positive  # the longest window, in seconds, on which the bound was tried
    bound: Bound
    from_positions: bool  # or else from the sum of the velocity
    held_out_error: NonNegative | None  # the largest miss of any joint in any held-out window
    validation: Validation
    sag: tuple[float, ...] | None = None  # a servo's target less its position, at rest
    sag_spread: tuple[NonNegative, ...] | None = None  # how far from that it may be
    interval: Interval | None = None  # of a servo
    jerk: tuple[Positive, ...] | None = None  # the guard's commands keep within it

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        n, bound = len(self.acceleration), self.bound
        shapes: dict[str, tuple[Any, tuple[int, ...]]] = {
            "limit": (self.limit, (n,)),
            "gain": (self.gain, (n, n)),
            "pending": (self.pending, (len(self.time_constants), n, n)),
            "bound.floor": (bound.floor, (n,)),
            "bound.quick": (bound.quick, (n,)),
        }
        if self.jerk is not None:
            shapes["jerk"] = self.jerk, (n,)
        if self.sag is not None:
            shapes |= {"sag": (self.sag, (n,)), "sag_spread": (self.sag_spread, (n,))}
        if self.interval is not None:
            shapes |= {"sag": (self.sag, (n,)), "interval.overshoot": (self.interval.overshoot, (n,))}
        for name in ("ahead", "behind", "aside"):
            shapes[f"bound.{name}"] = getattr(bound, name), (len(bound.knots), n)
        for name, (values, shape) in shapes.items():
            if np.array(values, object).shape != shape:
                raise ValueError(f"{name} must have shape {shape}")
        return self


class File(_Record):
    name: str
    sha256: str


class Data(_Record):
    """Where the certificate came from, which is also what it covers."""

    files: tuple[File, ...] = ()
    samples: Count
    rate_hz: Positive
    speed: tuple[Positive, ...]  # the largest command of each covered joint
    unit: str = "rad/s"
    origin: Literal["own", "controller", "unknown"] = "unknown"
    acceleration: Positive | None = None
    speed_scaling: Positive | None = None
    latency: NonNegative = 0.0
    simulated: bool = False
    command: Literal["velocity", "position"] = "velocity"  # what the robot takes
    by_travel: bool = False  # the tube's rate and gain are the response's, since the velocity is too rough
    setup: tuple[tuple[str, float], ...] = ()  # which robot this is, and how it was set: `logs.log.SETUP`

    @property
    def distance_unit(self) -> str:
        return self.unit.removesuffix("/s")


class Rehearsal(_Record):
    """Closed-loop trials against virtual obstacles, and what they bound."""

    statement: str
    robot: str
    speed: Positive
    risk: Probability
    calibration_trials: Count
    validation: Validation
    alphas: tuple[Positive, ...]  # the trade-off: margins[i] was needed at alphas[i]
    margins: tuple[NonNegative, ...]


class GuardRehearsal(_Record):
    """Closed-loop trials behind the guard, and what they bound."""

    statement: str
    robot: str
    speed: Positive
    hold: Positive
    least_h: float
    validation: Validation  # a trial fails if it crosses, or if the robot leaves its error bound


class Certificate(_Record):
    """A response for the guard, and a gain and a margin for the filter, with the evidence for them."""

    format_version: int = FORMAT_VERSION
    design: Literal["robust", "paper", "rehearsed"]
    alpha: Positive
    margin: NonNegative
    joints: Annotated[tuple[Count, ...], Field(min_length=1)]
    warnings: tuple[str, ...] = ()
    joints_not_excited: tuple[Count, ...] = ()
    joint_rates: tuple[Positive | None, ...]  # each joint's own tube rate, where one could be fitted
    joint_alpha: tuple[Positive, ...]  # for barriers that involve that joint alone
    data: Data
    lyapunov: Lyapunov | None
    tube: Tube
    ramp_tube: Tube | None = None
    rehearsal: Rehearsal | None = None
    response: Response | None = None
    validation: Validation | None = None  # held-out trajectories that broke any of the parts above
    guard_rehearsal: GuardRehearsal | None = None

    @property
    def tubes(self) -> tuple[Tube, ...]:
        """Every tube that the robot must stay in for this certificate to hold."""
        return (self.tube,) if self.ramp_tube is None else (self.tube, self.ramp_tube)

    @model_validator(mode="after")
    def _one_entry_per_joint(self) -> Self:
        per_joint: dict[str, tuple] = {
            "joint_rates": self.joint_rates,
            "joint_alpha": self.joint_alpha,
            "data.speed": self.data.speed,
            "lyapunov.P": self.lyapunov.P if self.lyapunov else self.joints,
            "response.acceleration": self.response.acceleration if self.response else self.joints,
        }
        for name, values in per_joint.items():
            if len(values) != len(set(self.joints)):
                raise ValueError(f"{name} has {len(values)} entries, but joints is {list(self.joints)}")
        return self
