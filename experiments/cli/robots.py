"""A `robot` config as a simulated velocity loop."""

import inspect
from collections.abc import Callable
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.errors import InputError
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.servos import make_servo

DEFAULT_JOINTS = 2
_MAKERS: dict[str, Callable] = {"loop": make_loop, "servo": make_servo}


def simulated_loop(robot: DictConfig, joints: int | None = None) -> Any:
    """The loop or servo that `robot` describes, with the joints that the task needs unless it fixes them."""
    count, settings = simulated_settings(robot, joints)
    return _MAKERS[robot.get("kind", "loop")](count, **settings)


def simulated_settings(robot: DictConfig, joints: int | None) -> tuple[int, dict[str, Any]]:
    if (kind := robot.get("kind", "loop")) not in tuple(_MAKERS):
        raise InputError(f"This needs a simulated velocity loop such as robot=twin, not {kind}.")
    settings = {str(k): v for k, v in dict(OmegaConf.to_container(robot, resolve=True)).items()}  # type: ignore[arg-type]
    for label in ("kind", "name", "file"):
        settings.pop(label, None)
    known = inspect.signature(_MAKERS[kind]).parameters
    if unknown := sorted(set(settings) - set(known)):
        raise InputError(f"A simulated robot has no setting {unknown[0]}. It has: {', '.join(known)}.")
    fixed = settings.pop("joints", None)
    if None not in (fixed, joints) and fixed != joints:
        raise InputError(f"robot.joints is {fixed}, but {joints} are needed. Pass robot.joints={joints}.")
    return next(n for n in (joints, fixed, DEFAULT_JOINTS) if n is not None), settings
