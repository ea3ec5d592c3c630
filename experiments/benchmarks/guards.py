"""One tick of the guard beside one call of the filter, on the same scenes and the same closed-loop run."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.arms.collision.clearance import arm_clearance
from mfcbf_jax.barriers.joint_space import custom_barrier, joint_limits, sphere
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.cbf.compiled import make_filter
from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.pipeline import Settings, learn_certificate
from mfcbf_jax.experiments.benchmarks.timing import Timing, interleave
from mfcbf_jax.experiments.benchmarks.whole_arm import HOME, random_cell
from mfcbf_jax.guard.compiled import make_guard
from mfcbf_jax.robot.simulated.plant_robot import LoopRobot
from mfcbf_jax.sim._parts import Shield
from mfcbf_jax.sim._shields import certified_shield
from mfcbf_jax.sim.loops import VelocityLoop, make_loop
from mfcbf_jax.sim.step_log import record_steps
from mfcbf_jax.trials.cells import ARM

_JOG = 1000  # ticks for which a command is wanted
_ENVIRONMENTS, _STRETCH = 512, 50  # and the ticks that are timed together
_SPHERES_AND_LIMITS = [sphere([[0.5, 0.1], [-0.4, 0.3], [0, -0.5]], 0.2), joint_limits(-0.8, 0.8)]


def measure(cfg: DictConfig) -> list[Timing]:
    rng, (loop, certificate) = np.random.default_rng(cfg.seed), certified_lags(6, cfg.seed)
    scenes: dict[str, Any] = {"keep-in ball": custom_barrier(lambda q: 0.3 - jnp.linalg.norm(q - HOME))}
    for count in (20, 200):
        offsets = rng.normal(size=(count, 6))
        scenes[f"{count} spheres"] = sphere(
            HOME + offsets, np.linalg.norm(offsets, axis=1) - rng.uniform(0.1, 0.3, count)
        )
    for count in (20, 50, 200, 500):
        scenes[f"UR5e, {count} obstacles"] = [
            arm_clearance(ARM, random_cell(rng, count)),
            joint_limits(ARM.lower, ARM.upper),
        ]
    rows = [_race(name, scene, certificate, loop, rng, cfg.calls) for name, scene in scenes.items()]
    return [*chain(*rows), *_many_at_once(cfg.seed, max(2, cfg.calls // _STRETCH // 2))]


def certified_lags(joints: int, seed: int) -> tuple[VelocityLoop, Certificate]:
    loop = make_loop(joints, acceleration=5.8, lag=0.048)
    return loop, learn_certificate(record_steps(loop, jax.random.key(seed)), Settings(learner=None))


def _many_at_once(seed: int, stretches: int) -> list[Timing]:
    """Two-joint lags under `vmap` in single precision, jogged among three spheres and their joint limits."""
    (loop, certificate), barriers = certified_lags(2, seed), _SPHERES_AND_LIMITS
    jogs = np.random.default_rng(seed).uniform(-1, 1, (stretches, _ENVIRONMENTS, 2)).astype(np.float32)

    def contender(shield: Shield) -> Callable[[int], None]:
        def stretch(carry: tuple, wanted: Any) -> tuple:
            def tick(_: Any, carry: tuple) -> tuple:
                state, q, velocity = carry
                state, u, _ = shield.step(state, q, wanted, barriers)
                velocity += -np.expm1(-loop.period / 0.048).item() * (u - velocity)
                return state, q + loop.period * velocity, velocity

            return jax.lax.fori_loop(0, _STRETCH, tick, carry)

        run, zero = jax.jit(jax.vmap(stretch)), jnp.zeros((_ENVIRONMENTS, 2))
        carry = start = jax.vmap(lambda _: shield.init(barriers))(zero), zero, zero

        def call(index: int) -> None:
            nonlocal carry
            carry = jax.block_until_ready(run(carry if index else start, jogs[index * _STRETCH // _JOG]))

        return call

    with jax.enable_x64(False):
        shields = {
            "filter": certified_shield(certificate, guard=False),
            "guard": certified_shield(certificate),
        }
        case = f"{_ENVIRONMENTS} environments"
        timings = interleave(case, {name: contender(shield) for name, shield in shields.items()}, stretches)
    return [timing._replace(seconds=timing.seconds / _STRETCH) for timing in timings]


def _race(
    name: str, scene: Any, certificate: Certificate, loop: VelocityLoop, rng: np.random.Generator, calls: int
) -> list[Timing]:
    safe = make_filter(scene, certificate.alpha, certificate.margin, certificate.data.speed)
    inputs, replay, note = jogged(make_guard(certificate, scene), loop, rng, calls)
    filtered, guarded = interleave(
        name, {"filter": lambda index: safe(*inputs[index]), "guard": replay}, calls
    )
    return [filtered, guarded._replace(note=note)]


def jogged(
    guard: Any,
    loop: VelocityLoop,
    rng: np.random.Generator,
    calls: int,
    barriers: Callable[[int], Any] = lambda tick: None,
) -> tuple[list[tuple], Callable[[int], None], str]:
    """Jog a guarded arm at random. Returns each tick's inputs, a function that replays one, and a note."""
    robot, changed = LoopRobot(loop, HOME), 0
    inputs: list[tuple] = []

    def replay(index: int) -> Any:
        if index == 0:
            guard.reset()
        return guard(*inputs[index])

    for index in range(calls):
        if index % _JOG == 0:
            wanted = rng.uniform(-0.9, 0.9, 6)
        inputs.append((robot.read().q, wanted, barriers(index)))
        u, info = replay(index)
        robot.send(u)
        changed += info.status != Status.PASSED
    return inputs, replay, f"changes {changed / calls:.0%} of the commands"
