"""From `simulate`'s options to a plant, a controller and a shield."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.cbf.compiled import check_period
from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.certificate_file import load_certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli._factories import Factory, batchable, factory_of, name_of, names_code
from mfcbf_jax.experiments.cli.connect import checked_seed, positive, switch
from mfcbf_jax.experiments.cli.robots import simulated_plant
from mfcbf_jax.experiments.cli.scenarios import load_scenario, scenario_joints
from mfcbf_jax.guard.compiled import DEFAULT_HOLD, NO_RESPONSE
from mfcbf_jax.robot.coverage import certified_speed
from mfcbf_jax.scenes.batching import Simulation
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.sim._parts import Shield
from mfcbf_jax.sim._shields import certified_shield, filter_shield, takes_guard

PAPER_ALPHA, PAPER_EPSILON = 1.0, 0.0274
MOST_TICKS = 5_000_000
_GAINS = ("alpha", "margin", "epsilon")
_FIELDS = {"robot": "plant", "controller": "controller", "shield": "shield"}  # of a Simulation, by role


class Job(NamedTuple):
    simulation: Simulation
    certificate: Certificate | None
    joints: tuple[int, ...]
    design: dict[str, Any]  # what result.json says of the shield
    robot: str
    warnings: list[str]
    factories: dict[str, Factory]  # of the parts that are the user's own, by role


def prepared(cfg: DictConfig, files: list[Path], known: dict[str, Any]) -> Job:
    """`known` keeps what the jobs of one sweep share."""

    def shared(make: Callable[[], Any], *settings: Any) -> Any:
        key = repr(
            [OmegaConf.to_container(x, resolve=True) if OmegaConf.is_config(x) else x for x in settings]
        )
        if key not in known:
            known[key] = make()
        return known[key]

    if len(files) > 1:
        raise InputError(f"simulate takes one certificate, not {len(files)} files.")
    scenario = shared(lambda: load_scenario(cfg, files)[0], cfg.scenario)
    certificate = shared(lambda: load_certificate(files[0]) if files else None)
    joints, options, factories = scenario_joints(scenario, certificate), _shield_options(cfg), {}
    plant = shared(lambda: simulated_plant(cfg.robot, len(joints), certificate), cfg.robot, joints)
    if names_code(cfg.robot):
        factories["robot"] = shared(
            lambda: factory_of(cfg.robot, "robot").given(joints=len(joints)), "factory", cfg.robot, joints
        )
    period = float(plant.period)

    def own(role: str, **options: Any) -> Any:
        def make() -> tuple[Factory, Any]:
            factory = _with_options(factory_of(cfg[role], role), cfg[role], options)
            factory = factory.given(
                scenario=scenario, certificate=certificate, joints=len(joints), period=period
            )
            part = factory.make()
            factory.check(part, np.asarray(scenario.start), scenario.barriers, plant)
            return factory, part

        factories[role], part = shared(make, role, cfg[role], options, id(scenario), period)
        return part

    controller, warnings = None if cfg.get("controller") is None else own("controller"), [*scenario.warnings]
    if cfg.get("shield") is not None:
        shield, design = own("shield", **options), _design(name_of(cfg.shield))
    else:
        settings = options, joints, scenario.max_speed, period
        shield, design = shared(
            lambda: _our_shield(options, certificate, scenario, joints, period), *settings
        )
        if certificate and certificate.response is None and not {*_GAINS, "guard"} & set(options):
            warnings.insert(0, NO_RESPONSE)
    if certificate and plant.command != certificate.data.command:
        warnings.append(
            f"The certificate is for {certificate.data.command} commands, and this robot takes "
            f"{plant.command} commands. `mfcbf run` would refuse it."
        )
    simulation = Simulation(scenario, plant, shield, checked_seed(cfg), controller)
    if not 1 <= simulation.ticks <= MOST_TICKS:
        raise InputError(
            f"The scenario's duration is {simulation.ticks:,} ticks; it must be 1 to {MOST_TICKS:,}."
        )
    if type(cfg.animate) is not bool or (cfg.animate and scenario.arm is None):
        raise InputError(
            "animate must be true or false, and needs a scenario with an arm, such as scenario=cell."
        )
    if cfg.figures is not None:
        switch(cfg, "figures")
    return Job(simulation, certificate, joints, design, name_of(cfg.robot), warnings, factories)


def batchable_simulations(jobs: Sequence[Job]) -> list[Simulation]:
    """Those of one batch of a sweep, whose jobs differ only in numbers."""
    simulations = [job.simulation for job in jobs]
    for role, factory in jobs[0].factories.items() if jobs else ():
        scenario, field = simulations[0].scenario, _FIELDS[role]
        check = partial(factory.check, start=np.asarray(scenario.start), barriers=scenario.barriers)
        parts = [getattr(simulation, field) for simulation in simulations]
        parts = batchable([job.factories[role] for job in jobs], parts, check)
        simulations = [x._replace(**{field: part}) for x, part in zip(simulations, parts, strict=True)]
    return simulations


def _shield_options(cfg: DictConfig) -> dict[str, Any]:
    """Those that the user has set."""
    for name in _GAINS:
        value = cfg[name]
        if value is not None and not (type(value) in (int, float) and math.isfinite(value) and value >= 0):
            raise InputError(f"{name} must be a number, zero or more, not {value}.")
    if cfg.alpha == 0:
        raise InputError("alpha must be positive.")
    if cfg.margin is not None and cfg.epsilon is not None:
        raise InputError(
            "Give margin or epsilon, not both: each keeps the robot from the boundary in its way."
        )
    numbers = {name: cfg[name] for name in _GAINS} | {"hold": positive(cfg, "hold", optional=True)}
    options: dict[str, Any] = {name: float(value) for name, value in numbers.items() if value is not None}
    return options | {name: False for name in ("guard", "steer") if not switch(cfg, name)}


def _with_options(factory: Factory, node: DictConfig, options: dict[str, Any]) -> Factory:
    """An option such as alpha= goes to a factory that asks for it. One that nothing would read is refused."""
    for name in options:
        if not factory.asks_for(name) and f"${{{name}}}" not in OmegaConf.to_yaml(node):
            raise InputError(
                f"The {factory.role} from {factory.target} takes no {name}. Its own arguments are set as "
                f"{factory.role}.NAME=…"
            )
    taken = {name: value for name, value in options.items() if factory.asks_for(name)}
    return replace(factory, arguments=factory.arguments | taken)


def _our_shield(
    options: dict[str, Any],
    certificate: Certificate | None,
    scenario: Scenario,
    joints: tuple[int, ...],
    period: float,
) -> tuple[Shield, dict[str, Any]]:
    """The guard, unless the options ask for the filter or the certificate cannot guard these joints."""
    # α and the margin come from the options, then the certificate, then the paper.
    alpha, epsilon = (
        options.get("alpha", certificate.alpha if certificate else PAPER_ALPHA),
        options.get("epsilon"),
    )
    margin = options.get("margin", certificate.margin if certificate else PAPER_EPSILON / alpha)
    wanted = not {*_GAINS, "guard"} & set(options)
    if wanted and certificate and takes_guard(certificate) and {*joints} <= {*certificate.joints}:
        limit = np.inf if scenario.max_speed is None else scenario.max_speed
        speed, slower = (
            np.minimum(certified_speed(certificate, joints), limit),
            period * certificate.data.rate_hz > 1.001,
        )
        hold, steer = (
            options.get("hold", DEFAULT_HOLD * period if slower else None),
            options.get("steer", True),
        )
        guard = certified_shield(certificate, joints=joints, max_speed=speed, hold=hold, steer=steer)
        return guard, _design("guard", alpha, margin) | {"guard": True}
    if {"hold", "steer"} & set(options):
        raise InputError(
            "hold and steer need the guard: a certificate with a response, and no alpha or margin."
        )
    joint_alpha = None
    if certificate and "alpha" not in options:
        own = dict(zip(certificate.joints, certificate.joint_alpha, strict=True))
        joint_alpha = np.array([own.get(joint, alpha) for joint in joints])
    try:
        check_period(alpha, period, joint_alpha)
    except ValueError as error:
        raise InputError(f"{error}.") from None
    if epsilon is None:
        return filter_shield(alpha, margin, scenario.max_speed, joint_alpha), _design("filter", alpha, margin)
    shield = filter_shield(alpha, 0.0, scenario.max_speed, joint_alpha, epsilon=epsilon)
    return shield, _design("filter", alpha, epsilon / alpha) | {"epsilon": epsilon}


def _design(name: str, alpha: float | None = None, margin: float | None = None) -> dict[str, Any]:
    return {"shield": name, "alpha": alpha, "margin": margin, "guard": False}
