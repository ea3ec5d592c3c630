"""The filter and the guard as shields, and the choice between them. Nothing here compiles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from mfcbf_jax import guard
from mfcbf_jax.barriers.joint_space import Barriers
from mfcbf_jax.cbf._class_k import is_one_number
from mfcbf_jax.cbf.command import filter_command
from mfcbf_jax.cbf.compiled import checked_settings
from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.guard._smoother import travel_to_come
from mfcbf_jax.guard.compiled import covered, guard_model
from mfcbf_jax.guard.model import Model
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.sim._monitored import monitored
from mfcbf_jax.sim._parts import POSITION, VELOCITY, Shield, as_partial


class Gains(NamedTuple):
    """The arguments of `filter_command` and `make_filter`."""

    alpha: Any
    margin: Any
    max_speed: Any
    joint_alpha: Any


AnyShield = Shield | Model | Gains


def filter_shield(
    alpha: Any,
    margin: Numbers = 0.0,
    max_speed: Numbers | None = None,
    joint_alpha: Numbers | None = None,
    *,
    epsilon: Numbers | None = None,
    weight: Any = None,
    input_matrix: Any = None,
    monitor: Certificate | None = None,
) -> Shield:
    """The paper's filter. The arguments are those of `filter_command`, and may be traced.

    Args:
        monitor: A certificate whose tubes are checked at every tick, as on a robot. Once the tracking error
            has left them, the command is zero and the status is OFF_TRACK.
    """
    settings = checked_settings(alpha, margin, max_speed, joint_alpha, epsilon, weight, input_matrix)
    if is_one_number(alpha) and set(settings) <= set(Gains._fields):
        step = Partial(_filter_step, Gains(*map(settings.get, Gains._fields)))
    else:
        step = Partial(
            _open_filter_step,
            jax.tree.map(lambda x: as_partial(x) if callable(x) else x, settings, is_leaf=callable),
        )
    return Shield(no_state, step) if monitor is None else monitored(step, monitor)


def guard_shield(certificate: Certificate, **options: Any) -> Shield:
    """The guard, with its monitor. The `options` are those of `make_guard`, such as `joints` and `hold`.

    With a certificate of positions it takes and gives target positions, as it does on the robot.
    """
    return as_shield(guard_model(certificate, **options))


def no_shield() -> Shield:
    """Lets every command through."""
    return Shield(no_state, _pass)


def takes_guard(certificate: Certificate) -> bool:
    """The guard needs a response, and the paper's design is a choice of the paper's filter."""
    return certificate.response is not None and certificate.design != "paper"


def certified_shield(
    certificate: Certificate,
    *,
    guard: bool = True,
    joints: Sequence[int] | None = None,
    max_speed: Numbers | None = None,
    **options: Any,
) -> Shield:
    """The shield that a robot runs with this certificate: the guard, or else the filter at its α and margin.

    It is the filter if the certificate has no response or is of the paper's design, or if `guard` is false.
    The other arguments are those of `make_guard`.
    """
    columns, speeds = covered(certificate, joints, max_speed)
    if guard and takes_guard(certificate):
        return guard_shield(certificate, joints=joints, max_speed=max_speed, **options)
    if not options.pop("steer", True) or any(value is not None for value in options.values()):
        raise InputError("braking, hold and steer need the guard, and so a certificate with a response")
    joint_alpha = np.array(certificate.joint_alpha)[columns]
    return filter_shield(certificate.alpha, certificate.margin, speeds, joint_alpha)


def as_shield(design: AnyShield | None) -> Shield:
    """A shield as it is; that of a guard's model or a filter's gains; or, for None, one that does nothing."""
    if isinstance(design, Shield):
        return design
    if design is None:
        return no_shield()
    if isinstance(design, Gains):
        return filter_shield(*design)
    if isinstance(design, Model):
        command, needs = (POSITION, ("time", "target")) if design.positions else (VELOCITY, ("time",))
        return Shield(Partial(_guard_init, design), Partial(_guard_step, design), command, needs)
    raise InputError(f"The shield must be a Shield(init, step) or None, not {design!r:.60}.")


def design_of(shield: AnyShield) -> Model | Gains | None:
    """The guard's model or the plain filter's gains, if the shield is one of those two."""
    step: Any = as_shield(shield).step
    return step.args[0] if step.func in (_guard_step, _filter_step) else None


def for_jogging(shield: Shield) -> Shield:
    """The shield for a caller whose wanted target is the last one sent, and a tick's travel.

    A guard that smooths its targets has already promised more than it has sent, so that is added.
    """
    model = design_of(shield)
    if isinstance(model, Model) and model.positions and model.smoothing is not None:
        return replace(shield, step=Partial(_jogged_step, model))
    return shield


def no_state(*_: Any) -> tuple:
    return ()


def _pass(state: tuple, q: Array, wanted: Array, barriers: Barriers) -> tuple:
    return state, wanted, None


def _filter_step(gains: Gains, state: tuple, q: Array, wanted: Array, barriers: Barriers) -> tuple:
    return state, *filter_command(barriers, q, wanted, *gains)


def _open_filter_step(settings: dict, state: tuple, q: Array, wanted: Array, barriers: Barriers) -> tuple:
    return state, *filter_command(barriers, q, wanted, **settings)


def _guard_init(model: Model, barriers: Barriers, target: Numbers | None = None) -> Any:
    return guard.init(model, barriers, target)


def _guard_step(model: Model, state: Any, q: Array, wanted: Array, barriers: Barriers, **read: Any) -> tuple:
    return guard.step(model, state, q, wanted, barriers, **read)


def _jogged_step(model: Model, state: Any, q: Array, wanted: Array, barriers: Barriers, **read: Any) -> tuple:
    onward = travel_to_come(model.smoothing, state.smoother, model.period)
    return guard.step(model, state, q, wanted + onward, barriers, **read)
