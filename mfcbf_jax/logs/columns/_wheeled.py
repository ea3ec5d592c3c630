"""A wheeled base's forward speed and turn rate, which are in its own frame."""

from mfcbf_jax.logs.columns.choose import Choice, Joint
from mfcbf_jax.logs.columns.lookup import summary
from mfcbf_jax.logs.units import words

_FORWARD = {"v", "vx", "x", "lin", "linear", "forward", "fwd", "surge", "longitudinal", "translation"}
_TURNING = {"w", "wz", "omega", "ω", "ang", "angular", "yaw", "turn", "turning", "heading", "vtheta", "vth"}
_TURNING |= {"vyaw", "yawrate", "rot", "rotation", "steer", "steering", "theta"}
_BARE_SPEED = {"speed", "vel", "velocity"}
_MOST_AXES = 3  # a base that can also move sideways; a tool's twist has more


def wheeled_doubt(choice: Choice, used: tuple[int, ...]) -> str | None:
    """The warning if the names of the `used` joints are those of a forward speed and a turn rate."""

    def said(joint: Joint) -> set[str]:
        both = joint.command, joint.velocity
        own = {word for column in both for word in words(column.meaning.joint)}
        return own or set(words(joint.command.name))

    joints = [joint for joint in choice.joints if joint.number in used]
    if choice.targets or len(joints) > _MOST_AXES:
        return None
    turning = [joint for joint in joints if said(joint) & _TURNING]
    forward = [j for j in joints if j not in turning and said(j) & (_FORWARD | _BARE_SPEED)]
    if not (turning and forward):
        return None
    return (
        f"{summary([forward[0].command, turning[-1].command])} look like a wheeled base's forward speed and "
        "turn rate. Those are not the rates of a position, so a filter or a guard that takes this "
        "certificate with the base's x and y can drive it into an obstacle. Log and guard the velocity of a "
        "point ahead of the axle instead, in the world's frame."
    )
