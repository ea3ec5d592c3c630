"""What a column's name says: its role, its joint and its unit."""

import re
from dataclasses import dataclass
from typing import Literal

from mfcbf_jax.logs.log import CommandOrigin
from mfcbf_jax.logs.units import SPEEDS, UNKNOWN, take_speed_unit, take_time_unit, words

Role = Literal["time", "command", "velocity", "position", "target"]

_SENT = "cmd cmds command commands commanded sent u"
_WANTED = "target tgt setpoint sp set ref reference desired des demand goal soll consigne input"
_MEASURED = (
    "actual act measured meas measurement feedback fb fbk real ist encoder enc present odom state states "
    "reached achieved"
)
_SPEED = "qd dq qdot qvel vel vels velocity velocities speed speeds spd omega twist drehzahl vitesse"
_AXES = "v w vx vy vz wx wy wz"
_PLACE = "q qpos pos position positions angle pose theta"
_OTHER = (
    "error err qdd ddq acc accel acceleration accelerations jerk effort torque tau moment force voltage "
    "temperature limit max min gain kp ki kd scaling fraction covariance header seq"
)
_CLOCK = "time timestamp timestamps times stamp t ts tout elapsed datetime clock zeit temps tiempo tempo"
_NOT_CLOCK = "dt delta step cycle loop period execution diff start duration delay latency solve zone"
_SIDES = dict.fromkeys(_MEASURED.split(), "measured") | dict.fromkeys(f"{_SENT} {_WANTED}".split(), "command")
_KINDS = {
    word: kind
    for kind, text in (("speed", f"{_SPEED} {_AXES}"), ("place", _PLACE), ("other", _OTHER))
    for word in text.split()
}
_FILLERS = {"joint", "joints", "j", "jnt", "axis", "current", "value", "point"}
_SPELLINGS = {"q dot": "qdot", "theta dot": "qdot", "dq d": "dq desired", "q d": "q desired", "d q": "dq"}
_LONG_SIDES, _LONG_KINDS = ("|".join(word for word in group if len(word) > 1) for group in (_SIDES, _KINDS))
_RUN_TOGETHER = re.compile(
    rf"\b(?:({_LONG_SIDES})({_LONG_KINDS}|q|rpm)|({_LONG_KINDS}|v|q)({_LONG_SIDES}))\b"
)
_OURS = ("cmd qd", "cmd q", "target qd", "target q", "actual qd", "actual q")

TWIST_AXES = [f"{kind}.{axis}" for kind in ("linear", "angular") for axis in "xyz"]
INDEXED = re.compile(r"(.*?)[\[._]?(\d+)\]?")


@dataclass(frozen=True)
class Meaning:
    role: Role | None = None
    family: str = ""  # the same for all joints of one signal
    joint: str = ""  # what tells this column from the others of its family
    unit: str | None = None  # as the name states it
    rank: int = 0  # of several families in one role, the highest is taken; 0 is a bare "setpoint"
    convention: bool = False  # UR's names and ROS's standard messages are in SI units
    origin: CommandOrigin = "unknown"
    minor: bool = False  # a velocity command that is taken only if asked for
    side: str = ""  # of a clock: "command" or "measured", if it belongs to one only


def meaning(name: str, topic: str = "") -> Meaning:
    if clock := _clock(name, topic):
        return clock
    return _ros_field(name, topic) if topic or name.startswith("/") else _plain(name)


def _clock(name: str, topic: str) -> Meaning | None:
    text = " ".join(words(name))
    if topic and text in ("time", "field header stamp", "rosbag timestamp"):
        return Meaning("time", unit="ns", rank=3 if text == "time" else 1)
    if name.startswith("/"):
        return None
    unit, rest = take_time_unit(text)
    parts = set(rest.split())
    named = parts & set(_CLOCK.split())
    if parts & {*_NOT_CLOCK.split(), *_KINDS.keys() - {"header", "v", "vel", "velocity", "speed", "qd"}}:
        return None
    if not named and (parts or unit is None) and text != "date":
        return None
    if named <= {"t", "ts"} and any(map(str.isdecimal, parts)):
        return None  # t1, t2: torques as often as not
    sides = [
        _SIDES.get(part, "measured") for part in parts if part in _SIDES or part in _KINDS.keys() - {"header"}
    ]
    side = "command" if "command" in sides else "measured" if sides else ""
    return Meaning("time", rest, unit=unit, rank=(parts == named) + bool(named), side=side)


def _plain(name: str) -> Meaning:
    text = _RUN_TOGETHER.sub(lambda m: " ".join(filter(None, m.groups())), " ".join(words(name)))
    for spelling, word in _SPELLINGS.items():
        text = re.sub(rf"\b{spelling}\b", word, text)
    unit, text = take_speed_unit(text)
    if (unit not in SPEEDS) and (stated := re.search(r"[\[(][^\])]*[/%][^\])]*[\])]", name)):
        unit, text = UNKNOWN, " ".join(words(name.replace(stated[0], " ")))
    parts = text.split()
    known = [part for part in parts if part in _SIDES or part in _KINDS]
    sides, kinds = {_SIDES.get(part) for part in known}, {_KINDS.get(part) for part in known} - {None}
    joint = " ".join(
        str(int(p)) if p.isdecimal() else p for p in parts if p not in known and p not in _FILLERS
    )
    if not joint and (axis := next((p for p in known if p in f"{_AXES} omega".split()), None)):
        joint, known = axis, ["v" if part == axis else part for part in known]  # a mobile base's axes
    family = " ".join(known)
    if not kinds and unit is not None and unit != UNKNOWN:
        kinds = {"speed" if unit in SPEEDS else "place"}
    role: Role | None = None
    if kinds == {"speed"} or (not kinds and known and "current" not in parts and "state" not in parts):
        role = "command" if "command" in sides else "velocity"
    elif kinds == {"place"}:
        role = "target" if "command" in sides else "position"
    if "tcp" in parts:  # the tool's motion, in metres and radians
        role = None
    if role not in ("position", "target") and unit and f"{unit}/s" in SPEEDS:
        unit = f"{unit}/s"
    ours = family in _OURS and (joint.isdecimal() or not joint)
    rank = (
        4 + family.startswith("cmd")
        if ours
        else bool(kinds) * (1 + ("measured" in sides or "command" in sides))
    )
    origin: CommandOrigin = "unknown"
    if family in ("target qd", "target q"):
        origin = "controller"
    elif set(known) & set(_SENT.split()):
        origin = "own"
    return Meaning(role, family, joint, unit, rank, ours, origin)


def _ros_field(name: str, topic: str) -> Meaning:
    """A path such as /arm/state/desired/velocities[2]. Of words that disagree, the last one counts."""
    path = name if name.startswith("/") else f"{topic}/{name}"
    family, joint, unit = path, "", None
    if twist := re.fullmatch(r"(?i)(.*)[./](linear|angular)[./]([xyz])", path):
        family, joint = twist[1], f"{twist[2]}.{twist[3]}".lower()
        unit = "m/s" if joint.startswith("linear") else "rad/s"
    elif indexed := INDEXED.fullmatch(path):
        family, joint = indexed[1], str(int(indexed[2]))
    elif named := re.fullmatch(r"(/.+)/([^/]+)(/(?:velocity|position))", path):  # PlotJuggler's JointState
        family, joint = named[1] + named[3], named[2]
    parts = words(family)
    leaf = words(re.split("[./]", family)[-1])
    if " ".join(leaf) in ("q d", "dq d"):  # Franka's desired values
        parts = [*parts[:-1], "desired"]
    if unit is None:
        unit = take_speed_unit(" ".join(leaf))[0] or take_speed_unit(" ".join(parts))[0]
        unit = unit if unit in SPEEDS or unit == UNKNOWN else f"{unit}/s" if unit == "deg" else None
    sides = [_SIDES.get(p, "command") for p in parts if p in _SIDES or p == "output"]
    kinds = [_KINDS[part] for part in parts if part in _KINDS and len(part) > 1]
    kinds += ["place"] * (leaf in (["q"], ["q", "d"]))
    if "error" in parts or not (twist or leaf == ["data"] or unit or set(leaf) & _KINDS.keys()):
        return Meaning(None, family, joint)
    kind = kinds[-1] if kinds else "speed" if twist or unit else ""
    bare_twist = twist and parts[-1:] != ["twist"]
    side = sides[-1] if sides else "command" if bare_twist or "jog" in parts else "measured"
    if parts[-2:] == ["twist", "twist"]:
        side = "measured"
    role: Role | None = None
    if kind == "speed" or (not kind and side == "command"):
        role = "command" if side == "command" else "velocity"
    elif kind == "place" and not twist:
        role = "target" if side == "command" else "position"
    planned = parts[-2:-1] in (["desired"], ["reference"])
    origin: CommandOrigin = "controller" if planned else "own"
    # A controller's output is what the drives were sent; its reference is only the plan.
    standard = bool(twist) or leaf in (["velocity"], ["velocities"], ["position"], ["positions"], ["data"])
    return Meaning(role, family, joint, unit, bool(kind) + (parts[-2:-1] == ["output"]), standard, origin)
