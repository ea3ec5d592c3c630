"""A `robot` config as a simulated velocity loop."""

import inspect

from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.errors import InputError
from mfcbf_jax.sim.loops import VelocityLoop, make_loop

DEFAULT_JOINTS = 2


def simulated_loop(robot: DictConfig, joints: int | None = None) -> VelocityLoop:
    """The loop that `robot` describes, with as many joints as the task needs unless it fixes them."""
    if robot.get("kind", "loop") != "loop":
        raise InputError(f"This needs a simulated velocity loop such as robot=twin, not {robot.kind}.")
    settings = {str(k): v for k, v in dict(OmegaConf.to_container(robot, resolve=True)).items()}  # type: ignore[arg-type]
    for label in ("kind", "name", "file"):
        settings.pop(label, None)
    known = inspect.signature(make_loop).parameters
    if unknown := sorted(set(settings) - set(known)):
        raise InputError(f"A simulated robot has no setting {unknown[0]}. It has: {', '.join(known)}.")
    fixed = settings.pop("joints", None)
    if None not in (fixed, joints) and fixed != joints:
        raise InputError(f"robot.joints is {fixed}, but {joints} are needed. Pass robot.joints={joints}.")
    return make_loop(next(n for n in (joints, fixed, DEFAULT_JOINTS) if n is not None), **settings)
