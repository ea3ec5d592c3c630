"""From a certificate and the user's options, checked, to the guard's model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.guard.model import Model, make_model
from mfcbf_jax.runtime.arrays import Numbers, fit, refuse

DEFAULT_HOLD = 3  # periods
_LONGEST_HOLD = 10.0  # seconds
# UR's manuals promise a stop that begins within 24 ms and ends within 500 ms, from 120°/s or more.
_UR_BRAKING, _UR_BRAKING_DELAY = np.radians(120) / 0.5, 0.024
_PUSH = 0.01  # radians: about 5 mm at the end of an arm
_LEAD = 0.05  # seconds of travel at full speed


def guard_model(
    certificate: Any,
    *,
    joints: Sequence[int] | None = None,
    max_speed: Numbers | None = None,
    hold: float | None = None,
    steer: bool = True,
    braking: float | None = None,
    braking_delay: float | None = None,
    contact: bool | Numbers = False,
    lead: Numbers | None = None,
    endless: Sequence[int] = (),
) -> Model:
    """What `guard.init` and `guard.step` take, with nothing compiled. The arguments are `make_guard`'s."""
    (columns, speeds), period = covered(certificate, joints, max_speed), 1 / certificate.data.rate_hz
    if certificate.response is None:
        raise InputError("this certificate has no response: learn again from its log")
    held = DEFAULT_HOLD * period if hold is None else float(fit(hold, (), "hold"))
    if not 0.999 * period <= held <= _LONGEST_HOLD:
        raise InputError(f"hold must be from one period, {period:g} s, to {_LONGEST_HOLD:g} s, not {hold}")
    stop = _own_stop(certificate, hold is not None, braking, braking_delay)
    push = _push(certificate, contact, len(columns))
    model = make_model(
        certificate.response, period, columns, speeds, max(held, period), bool(steer), push=push, **stop
    )
    if lead is not None and not (model.contact and model.positions):
        raise InputError("lead needs contact=True, and a robot that takes positions")
    if model.positions:
        usual = model.sag_spread + _LEAD * model.bound.speed
        model = replace(model, lead=usual if lead is None else fit(lead, speeds.shape, "lead"))
        refuse(~((model.lead > 0) & np.isfinite(model.lead)), f"lead must be positive, not {lead}")
    if np.ndim(endless) != 1 or any(
        isinstance(x, bool | np.bool_) or x not in range(len(columns)) for x in endless
    ):
        raise InputError(f"endless must list joints from 0 to {len(columns) - 1}, not {endless}")
    return replace(
        model, endless=1.0 * np.isin(range(len(columns)), endless), angular=certificate.data.unit == "rad/s"
    )


def _push(certificate: Any, contact: Any, joints: int) -> np.ndarray | None:
    """How far contact may move each joint, or None if the robot is to touch nothing."""
    if isinstance(contact, bool | np.bool_) and not contact:
        return None
    if certificate.response.sag is not None and certificate.response.interval is None:
        raise InputError(
            "contact needs a servo's interval, which this certificate lacks: learn again from its log"
        )
    push = fit(_PUSH if isinstance(contact, bool | np.bool_) else contact, (joints,), "contact")
    refuse(~((push >= 0) & np.isfinite(push)), f"contact must be true, false or a distance, not {contact}")
    return push


def _own_stop(certificate: Any, watchdog: bool, braking: Any, delay: Any) -> dict[str, float]:
    """`make_model`'s arguments on how the robot brakes by itself."""
    if certificate.response.sag is not None:
        if braking is not None or delay is not None:
            raise InputError(
                "braking is for a robot that takes velocities: a target that is not renewed stands"
            )
        return {}
    documented = watchdog or "robot_model" in dict(certificate.data.setup)
    if braking is None:
        braking = _UR_BRAKING if documented else np.inf
    if delay is None:
        delay = _UR_BRAKING_DELAY if documented else 0
    braking, delay = float(fit(braking, (), "braking")), float(fit(delay, (), "braking_delay"))
    if not braking > 0:
        raise InputError(f"braking must be positive, not {braking}")
    if not 0 <= delay <= _LONGEST_HOLD:
        raise InputError(f"braking_delay must be from 0 to {_LONGEST_HOLD:g} s, not {delay}")
    return {"braking": braking, "braking_delay": delay}


def by_velocity(model: Model) -> Model:
    """The same guard for a caller who gives and gets the target's velocity, and ticks on time."""
    return replace(model, positions=False)


def covered(certificate: Any, joints: Any, max_speed: Numbers | None) -> tuple[list[int], np.ndarray]:
    """The certificate's columns for these joints, and their speed limits."""
    if not hasattr(certificate, "response"):
        raise InputError(f"a guard needs a certificate, as from load_certificate, not {certificate!r:.80}")
    own = list(certificate.joints)
    # As for the filter, a plain number counts the joints.
    chosen = (
        own if joints is None or (np.ndim(joints) == 0 and joints == len(own)) else np.ravel(joints).tolist()
    )
    if (np.ndim(joints) == 0 and chosen is not own) or not chosen or len({*chosen} & {*own}) != len(chosen):
        raise InputError(f"joints must list some of the certificate's joints {own}, each once, not {joints}")
    columns = [own.index(joint) for joint in chosen]
    certified = np.array(certificate.data.speed)[columns]
    for rehearsal in filter(None, (certificate.rehearsal, certificate.guard_rehearsal)):
        certified = np.minimum(certified, rehearsal.speed)
    return columns, speed_limit(max_speed, certified)


def speed_limit(asked: Numbers | None, certified: np.ndarray) -> np.ndarray:
    if asked is None:
        return certified
    try:
        speeds = np.broadcast_to(np.asarray(asked, float), certified.shape)
    except (TypeError, ValueError):
        raise InputError(f"max_speed must be one number or {len(certified)}, not {asked}.") from None
    # Random steps fall a little short of the speed that they were recorded at. The certified one holds.
    if not ((speeds > 0) & (speeds <= 1.05 * certified)).all():
        raise InputError(
            f"max_speed must be positive and within the certified speeds {certified.round(3).tolist()}, "
            f"not {asked}. To go faster, record faster steps."
        )
    return np.minimum(speeds, certified)
