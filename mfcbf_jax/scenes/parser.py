"""From the plain dict of a scenario file to a Scenario, or to an error that names the field."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import jax
import numpy as np
from pydantic import ValidationError

from mfcbf_jax.arms.collision.clearance import ArmClearance, arm_clearance
from mfcbf_jax.arms.files.urdf import urdf_arm
from mfcbf_jax.arms.models import dh_arm, ur_arm
from mfcbf_jax.barriers.joint_space import JointLimits, joint_limits
from mfcbf_jax.errors import InputError
from mfcbf_jax.scenes._files import MOST_FILES, cloud_of
from mfcbf_jax.scenes.fields import FIELD_NAMES, ArmFields, FileFields, ObstacleFields, ScenarioFields
from mfcbf_jax.scenes.plausibility import check_units
from mfcbf_jax.scenes.scenario import FixedCloud, Obstacles, Scenario

# The speed of a reference that is at the goal from the first tick on.
_AT_ONCE = 1e9
_LIMITS = ("max_speed", "joint_limits")  # left empty, these were more likely forgotten than waived


def parse_scenario(settings: Mapping[str, Any], folder: Path = Path(), *, task: bool = True) -> Scenario:
    """The scenario that a file's `settings` describe.

    Args:
        folder: Where the relative path of a URDF, a mesh or a scan starts.
        task: False for a scene that only says what is around the robot, and so needs no goal or duration.
    """
    settings = _plain_spaces(dict(settings))
    empty = [
        f"{name} is empty, so there is no such limit. Give it a value, or else write `{name}: none`."
        for name in _LIMITS
        if name in settings and settings[name] is None
    ]
    settings = {name: value for name, value in settings.items() if not (name in _LIMITS and value == "none")}
    at_rest = {} if task else {"goal": settings.get("start", [0]), "duration": 1}
    try:
        fields = ScenarioFields.model_validate(at_rest | settings)
    except ValidationError as error:
        problems = "".join(f"\n  {_describe(problem)}" for problem in error.errors()[:20])
        raise InputError(f"The scenario cannot be used:{problems}") from None
    if "duration" not in settings:
        _check_stopping(fields)
    count = len(fields.start)
    with _field("goal"):
        waypoints = np.array([fields.start, *(_sized(goal, count) for goal in fields.goal)])
        if len(fields.goal) > 1 and fields.reference_speed is None:
            raise ValueError("several goals need a reference_speed")
    with _field("joints"):
        if fields.joints is not None and len(set(_sized(fields.joints, count))) != count:
            raise ValueError("a joint is named twice")
    with _field("max_speed"):
        max_speed = None if fields.max_speed is None else _per_joint(fields.max_speed, count)
    with _field("joint_limits"):
        given = fields.joint_limits
        limits = (
            joint_limits(_per_joint(given.lower, count), _per_joint(given.upper, count)) if given else None
        )
    body = None if fields.arm is None else _body(fields.arm, limits, folder)
    if body is not None:
        _check_arm(fields, body)
        limits = _tightest(limits, body)
    elif fields.cell:
        raise InputError("The scenario cannot be used:\n  cell: needs an arm, such as `arm: {model: ur5e}`")
    files = {name: entry for name, entry in fields.cell.items() if isinstance(entry, FileFields)}
    clouds, doubts = _clouds(files, folder)
    scenario = Scenario(
        waypoints=waypoints,
        reference_speed=fields.reference_speed or _AT_ONCE,
        gain=fields.gain,
        max_speed=max_speed,
        limits=limits,
        obstacles=_group("obstacles", fields.obstacles, count),
        duration=fields.duration,
        joints=None if fields.joints is None else tuple(fields.joints),
        cell=_group("cell", {name: entry for name, entry in fields.cell.items() if name not in files}, 3),
        body=body,
        clouds=clouds,
    )
    return replace(scenario, warnings=(*empty, *doubts, *check_units(fields, scenario)))


def _plain_spaces(value: Any) -> Any:
    """Text that was pasted from a page or a datasheet holds non-breaking spaces, which YAML keeps."""
    if isinstance(value, Mapping):
        return {_plain_spaces(key): _plain_spaces(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain_spaces(entry) for entry in value]
    return re.sub("[\u00a0\u2007\u202f]", " ", value).strip() if isinstance(value, str) else value


def _check_stopping(fields: ScenarioFields) -> None:
    groups: dict[str, Mapping[str, ObstacleFields]] = {"obstacles": fields.obstacles, "cell": fields.cell}
    for section, entries in groups.items():
        for name, entry in entries.items():
            with _field(f"{section}.{name}"):
                if any(entry.velocity or ()) and np.isinf(entry.until):
                    raise ValueError("moves for ever; give it an until, or the scene a duration")


def _body(fields: ArmFields, limits: JointLimits | None, folder: Path) -> ArmClearance:
    radius: Any = fields.radius[0] if fields.radius and len(fields.radius) == 1 else fields.radius
    with _field("arm"):
        if [fields.model, fields.dh, fields.urdf, fields.mjcf].count(None) != 3:
            raise ValueError("needs exactly one of model, dh and urdf or mjcf; set the others to null")
        file = fields.urdf or fields.mjcf
        options = fields.model_dump(include={"tip", "tolerance", "pose", "srdf"}, exclude_none=True)
        if options and file is None:
            raise ValueError(f"{next(iter(options))} goes with urdf")
        if fields.srdf:
            options["srdf"] = folder / Path(fields.srdf).expanduser()
        if fields.dh is not None:
            travel: dict[str, Any] = {"lower": limits.lower, "upper": limits.upper} if limits else {}
            arm = dh_arm(**fields.dh.model_dump(), radius=radius, **travel)
        elif file is not None:
            if isinstance(radius, list):
                raise ValueError("a urdf takes one radius")
            with warnings.catch_warnings(action="ignore"):  # The scenario carries them.
                arm = urdf_arm(folder / Path(file).expanduser(), radius=radius, **options)
        elif radius is not None:
            raise ValueError("a model has its own capsules, so it takes no radius")
        else:
            arm = ur_arm(fields.model)
    for name, part in fields.capsules.items():
        with _field(f"arm.capsules.{name}"):
            arm = arm.with_capsule(name, **part.model_dump())
    with _field("arm"):
        arm = arm.mounted(fields.xyz, fields.rpy)
        return arm_clearance(arm, self_collision=fields.self_collision, ignore=fields.ignore)


def _check_arm(fields: ScenarioFields, body: ArmClearance) -> None:
    with _field("start"):
        _sized(fields.start, body.joints)
    for name, entry in fields.cell.items():
        with _field(f"cell.{name}"):
            if not body.exempting(entry.ignore).checked:
                raise ValueError("no moving capsule is left to keep clear of it")


def _tightest(limits: JointLimits | None, body: ArmClearance) -> JointLimits | None:
    """The scenario's joint limits within the arm's own."""
    lower, upper = body.arm.lower, body.arm.upper
    if limits:
        lower, upper = np.maximum(lower, limits.lower), np.minimum(upper, limits.upper)
    with _field("joint_limits"):
        return joint_limits(lower, upper) if np.isfinite([lower, upper]).any() else None


def _group(section: str, entries: Mapping[str, Any], dimension: int) -> tuple[Obstacles, ...]:
    """Stack the shapes of each kind, so that the filter's code does not grow with their number."""
    kinds: dict[tuple[type, tuple[str, ...]], dict[str, Any]] = {}
    for name, entry in entries.items():
        with _field(f"{section}.{name}"):
            shape = entry.build()
            _sized(shape.velocity[0], dimension)
        with _field(f"{section}.{name}.velocity"):
            velocity = _sized(entry.velocity or [0.0] * dimension, dimension)
        kind = type(shape), tuple(sorted(getattr(entry, "ignore", ())))
        kinds.setdefault(kind, {})[name] = replace(shape, velocity=np.array([velocity]))
    return tuple(
        Obstacles(
            shapes=replace(
                jax.tree.map(lambda *parts: np.concatenate(parts), *shapes.values()), names=tuple(shapes)
            ),
            until=np.array([entries[name].until for name in shapes]),
            names=tuple(shapes),
            ignore=ignore,
            moving=any(shape.velocity.any() for shape in shapes.values()),
        )
        for (_, ignore), shapes in kinds.items()
    )


def _clouds(entries: Mapping[str, Any], folder: Path) -> tuple[tuple[FixedCloud, ...], list[str]]:
    """The meshes and scans, and what reading them warned of."""
    with _field("cell"):
        if len(entries) > MOST_FILES:
            raise ValueError(
                f"has {len(entries)} meshes and scans, and the limit is {MOST_FILES}, as each adds to every "
                "tick. Export several bodies as one file"
            )
    clouds, doubts = [], []
    for name, entry in entries.items():
        with _field(f"cell.{name}"):
            cloud, warned = cloud_of(entry, folder)
        clouds.append(FixedCloud(cloud, name, tuple(sorted(entry.ignore))))
        doubts += [f"{name}: {warning}" for warning in warned]
    return tuple(clouds), doubts


def _sized(values: Any, count: int) -> Any:
    if len(values) != count:
        raise ValueError(f"needs {count} coordinates, not {len(values)}")
    return values


def _per_joint(values: list[float], count: int) -> np.ndarray:
    return np.array(_sized(values * count if len(values) == 1 else values, count))


@contextmanager
def _field(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f"The scenario cannot be used:\n  {name}: {error}") from None


def _plainly(problem: Mapping[str, Any]) -> str:
    text = re.sub(r" or instance of \w+| after validation| valid", "", problem["msg"]).replace(
        "dictionary", "mapping"
    )
    return re.sub(r"^\w+ should", "must", text) + f", not {problem['input']!r:.40}" * (", not" not in text)


def _describe(problem: Mapping[str, Any]) -> str:
    path = [str(part) for part in problem["loc"]]
    if path[0] in ("obstacles", "cell"):
        del path[2:3]  # Pydantic puts the shape's kind here.
    message = {
        "extra_forbidden": "there is no such field",
        "missing": "this field is required",
        "union_tag_not_found": "needs a field `shape`",
    }.get(problem["type"]) or _plainly(problem)
    if problem["type"] == "extra_forbidden" and len(path) == 1:
        message += f"; a scenario has {', '.join(ScenarioFields.model_fields)}"
    if problem["type"] == "extra_forbidden" and (meant := get_close_matches(path[-1], FIELD_NAMES, 1)):
        message += f". Did you mean {meant[0]}?"
    if problem["type"] == "union_tag_invalid":
        message = f"shape must be one of {problem['ctx']['expected_tags']}, not {problem['ctx']['tag']!r}"
        shapes = re.findall(r"\w+", problem["ctx"]["expected_tags"])
        message += "".join(
            f". Did you mean {x}?" for x in get_close_matches(str(problem["ctx"]["tag"]), shapes, 1)
        )
    return f"{'.'.join(path)}: {message}"
