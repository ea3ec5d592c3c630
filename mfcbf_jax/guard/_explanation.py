"""A tick in words. Nothing here runs until `info.closest` or `info.reason` is read."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfcbf_jax.barriers.joint_space import Barrier, Barriers, JointLimits, as_tuple, joined_values
from mfcbf_jax.cbf._status import Status
from mfcbf_jax.guard._faults import Cause, Fault
from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.tick import GuardInfo, GuardState
from mfcbf_jax.runtime.low_latency import own_settings

_AGAIN = "Once the robot is at rest and the cause is gone, call recover()."
_LOOK_AHEAD = 0.05  # seconds of the wanted motion, over which the barrier that it meets first is sought
SELDOM = (
    "The guard is called too seldom: it moves the target by one period's travel, {period:.3g} s, at each "
    "call, so the robot falls behind. Call it at the certificate's rate, or learn from a log at your rate."
)


class Tick(NamedTuple):
    """What a tick was given and left, in NumPy."""

    barriers: Barriers
    q: np.ndarray
    wanted: np.ndarray
    u: np.ndarray
    rest: np.ndarray  # where stopping would leave the robot
    model: Model | None = None  # None behind the filter
    state: GuardState | None = None
    joints: Sequence[int] = ()  # the robot's numbers


class ExplainedInfo(GuardInfo):
    """A `GuardInfo` that can say what its tick was about."""

    _tick: Callable[[], Tick]

    @cached_property
    def closest(self) -> str:
        """What has the least h, as "left finger to table". Empty if there is no barrier, or no reading."""
        tick = self._tick()
        h, names = _named_values(tick.barriers, tick.q)
        return names[int(np.nanargmin(h))] if np.isfinite(h).any() else ""

    @cached_property
    def reason(self) -> str:
        """A sentence on why the command is not the wanted one. Empty if it is."""
        tick = self._tick()
        if self.status == Status.PASSED:
            return ""
        if tick.model and tick.state and tick.state.fault.cause:
            return _fault(tick, tick.model, Fault(*map(float, tick.state.fault)))
        if self.status == Status.STALE:
            return "The point cloud's frame is older than its max_age."
        if tick.state and tick.state.waiting:
            return (
                f"Slowed or stopped, so as to be at rest before a track can reach the robot: {_track(tick)}."
            )
        if self.status == Status.INVALID:
            return "The position, the wanted command or a barrier holds NaN or infinity."
        if self.status == Status.INFEASIBLE:
            return (
                f"No command is sure to keep clear ({_met_first(tick, 0 * tick.q) or self.closest}): an "
                "obstacle has jumped into the stopping path, or is too fast to give way to."
            )
        if self.h_min < 0:
            return (
                f"The robot is inside a boundary ({self.closest}, h = {self.h_min:.2g}), and may only leave."
            )
        return (
            _limit(tick)
            or f"Slowed or steered to keep clear: {_met_first(tick, _way(tick)) or self.closest}."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ExplainedInfo, tuple(self), {"closest": self.closest, "reason": self.reason}

    def _replace(self, **changes: Any) -> Any:  # type: ignore[misc]
        info = super()._replace(**changes)
        vars(info).update(vars(self))
        return info


def explained(values: tuple, tick: Callable[[], Tick]) -> ExplainedInfo:
    info = tuple.__new__(ExplainedInfo, values)  # skips the constructor, which is Python
    info._tick = tick
    return info


def _fault(tick: Tick, model: Model, fault: Fault) -> str:
    joint, hold = _joint_name(tick, int(fault.joint)), f"{model.hold:.3g} s"
    if fault.cause == Cause.OFF_TRACK:
        causes = "a contact, a jam, a changed load, or a pause in the calls that no time= told the guard of"
        if fault.frozen:
            causes = f"a stale state or a jam: the position had not changed for {fault.frozen:.2g} s"
        elif abs(abs(fault.error) - 2 * np.pi) < 1:
            causes = "a reading that wraps at ±π, whose joint belongs in endless="
        return (
            f"{joint[0].upper()}{joint[1:]} left its error bound: it was {abs(fault.error):.3g} "
            f"{'above' if fault.error > 0 else 'below'} the position predicted {fault.seconds:.2g} s "
            f"earlier, where {fault.allowed:.3g} is allowed. Look for {causes}. {_AGAIN}"
        )
    return {
        Cause.LATE: f"A command stood for {fault.seconds:.3g} s, which is longer than hold, {hold}.",
        Cause.SELDOM: SELDOM.format(period=model.period),
        Cause.BAD_BARRIER: "A barrier gave NaN or infinity.",
        Cause.BAD_WANTED: "The wanted command held NaN or infinity.",
        Cause.WRAPPED: f"The wanted target of {joint} jumped by a whole turn, as if it wraps at ±π. "
        "Unwrap it, or list that joint in endless= if it can turn without end.",
        Cause.BAD_READING: "The measured position held NaN or infinity.",
        Cause.BAD_CLOCK: "The clock ran backwards, or gave NaN or infinity.",
        Cause.OLD_FRAME: f"The point cloud's frame is {abs(fault.seconds):.3g} s "
        f"{'old' if fault.seconds > 0 else 'in the future'}, which is beyond its max_age. Look at the "
        "camera, and at whether the frame's time and the guard's time= are on one clock.",
        Cause.STALE: f"The robot's state is stale: its clock stood still for {fault.seconds:.3g} s, which is "
        f"longer than hold, {hold}. Look at the link to the robot, or at the clock's resolution.",
        Cause.MOVING_START: f"A start must be at rest, but {joint} moved at {fault.error:.3g}. {_AGAIN}",
    }[Cause(int(fault.cause))]


def _way(tick: Tick) -> np.ndarray:
    """The wanted velocity; for targets, that which would close the gap within a period."""
    if tick.model and tick.state and tick.model.positions:
        return tick.state.sent + (tick.wanted - tick.u).clip(-1, 1) / tick.model.period
    return tick.wanted


def _limit(tick: Tick) -> str | None:
    """The limit of speed or acceleration that explains the command, if no barrier does."""
    model, state = tick.model, tick.state
    if model is None or state is None or state.steered:
        return None
    if state.overdue > 1 and model.positions:
        return SELDOM.format(period=model.period)
    ahead = np.abs(tick.u - tick.q) - model.lead
    if (
        model.contact
        and model.positions
        and (ahead - model.lag * np.abs(state.servo.velocity)).max() > -0.2 * model.lead.min()
    ):
        return f"The target waits for {_joint_name(tick, int(ahead.argmax()))}, which is held back."
    share = np.abs(state.sent) / model.max_speed
    if share.max() > 0.999:
        joint = int(share.argmax())
        return f"Slowed to the top speed of {_joint_name(tick, joint)}, {model.max_speed[joint]:.3g}."
    return "Ramped, since the robot cannot change its speed any faster."


def _track(tick: Tick) -> str:
    """The nearest track: the least of the values that fall as the barriers grow older."""
    assert tick.state is not None
    later = [
        barrier.as_of(float(tick.state.time + tick.state.repeated) + 1) for barrier in as_tuple(tick.barriers)
    ]
    (h, names), (grown, _) = (_named_values(barriers, tick.q) for barriers in (tick.barriers, later))
    return names[int(np.where(grown < h, h, np.inf).argmin())]


def _met_first(tick: Tick, velocity: np.ndarray) -> str | None:
    """What the robot would reach soonest, if it went on from its stopping path at this velocity."""
    ahead = tick.rest + _LOOK_AHEAD * velocity / max(1, np.abs(velocity).max())
    (h, names), (later, _) = (_named_values(tick.barriers, q) for q in (tick.q, ahead))
    with np.errstate(all="ignore"):
        share = np.where(later < h, h / (h - later), np.inf)
    return names[int(share.argmin())] if np.isfinite(share).any() else None


def _named_values(barriers: Barriers, q: np.ndarray) -> tuple[np.ndarray, list[str]]:
    with own_settings(), np.errstate(all="ignore"):
        return joined_values(barrier.named_values(q) for barrier in as_tuple(barriers))


def _joint_name(tick: Tick, column: int) -> str:
    def names_in(barrier: Barrier) -> Sequence[str]:
        return (
            barrier.names
            if isinstance(barrier, JointLimits)
            else getattr(getattr(barrier, "arm", 0), "joint_names", ())
        )

    named = [names[column] for names in map(names_in, as_tuple(tick.barriers)) if len(names) == len(tick.q)]
    return f"joint {tick.joints[column] if tick.joints else column}" + (f" ({named[0]})" if named else "")
