"""A `robot` config as a simulated robot."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli._factories import factory_of, names_code
from mfcbf_jax.sim._closed_loop import checked_start
from mfcbf_jax.sim._parts import Plant
from mfcbf_jax.sim._plants import as_plant
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.servos import make_servo

DEFAULT_JOINTS = 2
_MOST_GUESSED = 12  # joints
_MAKERS: dict[str, Callable] = {"loop": make_loop, "servo": make_servo}


def simulated_plant(
    robot: DictConfig, joints: int | None = None, certificate: Certificate | None = None
) -> Plant:
    """A plant that does not say what commands it takes is sent those of the certificate."""
    plant = as_plant(simulated_loop(robot, joints))
    return replace(plant, command=plant.command or certificate.data.command) if certificate else plant


def home_of(robot: DictConfig, joints: int) -> np.ndarray:
    """Where a user's own robot is recorded and tried."""
    start = np.zeros(joints) if robot.get("start") is None else checked_start(robot.start)
    if len(start) != joints:
        raise InputError(f"robot.start must hold {joints} numbers, not {len(start)}.")
    return start


def simulated_loop(robot: DictConfig, joints: int | None = None) -> Any:
    """The loop, servo or own plant of `robot`, with the joints that the task needs unless it fixes them."""
    if names_code(robot):
        return _own_plant(robot, joints)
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
    return _joint_count(settings.pop("joints", None), joints) or DEFAULT_JOINTS, settings


def _joint_count(fixed: Any, needed: int | None) -> int | None:
    if fixed is not None and (type(fixed) is not int or fixed < 1):
        raise InputError(f"A simulated robot needs a whole number of joints, at least 1, not {fixed!r}.")
    if None not in (fixed, needed) and fixed != needed:
        raise InputError(f"robot.joints is {fixed}, but {needed} are needed. Pass robot.joints={needed}.")
    return needed or fixed


def _own_plant(robot: DictConfig, joints: int | None) -> Plant:
    """Where nothing gives its number of joints, that is 2, or else the least that its functions accept."""
    count = _joint_count(robot.get("joints"), joints)
    if count is None and robot.get("start") is not None:
        count = len(checked_start(robot.start))
    factory = factory_of(robot, "robot").given(joints=count or DEFAULT_JOINTS)
    plant, faults = factory.make(), []
    if known := count or plant.joints or factory.arguments.get("joints"):
        tried = [known]
    else:
        tried = [DEFAULT_JOINTS, *range(1, _MOST_GUESSED + 1)]
    for count in tried:
        try:
            factory.check(plant, np.zeros(count))
            return replace(plant, joints=count)
        except InputError as fault:
            faults.append(fault)
    raise faults[0]
