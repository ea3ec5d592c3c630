"""PyBullet's Panda lifts a block out of a bin and over a divider: python pick_and_place.py [RUNS [GIF]]

All of it is simulated. The policy sends chunks of targets, and stalls between them as if it were thinking.
"""

import sys
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pybullet as pb
import pybullet_data
from PIL import Image

import mfcbf_jax as mf

URDF = Path(pybullet_data.getDataPath(), "franka_panda", "panda.urdf")
PERIOD, CHUNK, SPEED, PATIENCE = 0.02, 15, 0.3, 25  # seconds, ticks, m/s, seconds
JOINTS, FINGERS, TOOL = range(7), [9, 10], 11  # PyBullet's numbers
HOME = np.array([0, -0.3, 0, -2.2, 0, 1.9, 0.785])
PICK, PLACE, BLOCK = np.array([0.5, -0.2, 0.03]), np.array([0.5, 0.28, 0.03]), np.array([0.04, 0.04, 0.06])
CENTERS = [[0.38, -0.2, 0.03], [0.62, -0.2, 0.03], [0.5, -0.34, 0.03], [0.5, -0.06, 0.03], [0.55, 0.06, 0.09]]
SIZES = 2 * [[0.01, 0.29, 0.06]] + 2 * [[0.25, 0.01, 0.06]] + [[0.4, 0.02, 0.18]]

arm = mf.urdf_arm(URDF, tip="panda_grasptarget")
walls = mf.box(CENTERS, SIZES, name=4 * ["bin"] + ["divider"])
cell = mf.arm_clearance(arm, [mf.plane([0, 0, 0], [0, 0, 1], name="table"), walls])
limits = mf.joint_limits(arm.lower, arm.upper)
LOAD = [0, 0, -0.012], [0, 0, 0.012], 0.04  # a capsule round the block
carrying = cell.with_load(*LOAD, may_touch=["table"])


class World:
    def __init__(self, furnished: bool = True) -> None:
        pb.resetSimulation()
        pb.setGravity(0, 0, -9.81)
        pb.setTimeStep(PERIOD / 5)
        self.time, self.robot = 0.0, pb.loadURDF(str(URDF), useFixedBase=True)
        for joint, value in zip([*JOINTS, *FINGERS], [*HOME, 0.04, 0.04], strict=True):
            pb.resetJointState(self.robot, joint, value)
        if furnished:
            self.table = self.box([0.8, 0, -0.05], [1.2, 1.4, 0.1], [0.9, 0.9, 0.9, 1])
            self.walls = [self.box(*x, [0.4, 0.55, 0.8, 1]) for x in zip(CENTERS, SIZES, strict=True)]
            self.block = self.box(PICK, BLOCK, [0.9, 0.4, 0.1, 1], mass=0.3)

    def box(self, center: Any, size: Any, color: list[float], mass: float = 0) -> int:
        shape = pb.createCollisionShape(pb.GEOM_BOX, halfExtents=np.divide(size, 2))
        body = pb.createMultiBody(mass, shape, basePosition=center)
        pb.changeVisualShape(body, -1, rgbaColor=color)
        pb.changeDynamics(body, -1, lateralFriction=1.0)
        return body

    def read(self, joints: Sequence[int] = JOINTS) -> np.ndarray:
        return np.array([state[0] for state in pb.getJointStates(self.robot, joints)])

    def cell(self, grip: bool) -> Any:
        return (carrying if grip else cell).with_opening(self.read(FINGERS).mean())

    def send(self, target: np.ndarray, opening: float = 0.04) -> None:
        torques = [87, 87, 87, 87, 12, 12, 12, 20, 20]
        pb.setJointMotorControlArray(
            self.robot, [*JOINTS, *FINGERS], pb.POSITION_CONTROL, [*target, opening, opening], forces=torques
        )
        for _ in range(5):
            pb.stepSimulation()
        self.time += PERIOD

    def hits(self) -> bool:
        pairs = [(body, wall) for body in (self.robot, self.block) for wall in self.walls]
        return any(
            x[8] < 0 for pair in [*pairs, (self.robot, self.table)] for x in pb.getContactPoints(*pair)
        )

    def picture(self) -> Image.Image:
        view = pb.computeViewMatrix([1.45, -0.3, 0.7], [0.45, 0, 0.2], [0, 0, 1])
        pixels = pb.getCameraImage(400, 300, view, pb.computeProjectionMatrixFOV(40, 4 / 3, 0.1, 3))[2]
        return Image.fromarray(np.array(pixels, np.uint8).reshape(300, 400, 4)[..., :3])


def recorded_log(trials: int = 30) -> mf.Log:
    """Ramps of the target, out and back, in free space."""
    world, random, rows = World(furnished=False), np.random.default_rng(0), []
    for trial in range(trials):
        speeds = random.uniform(-1.2, 1.2, (2, 7))
        velocities = np.repeat([*speeds, 0 * HOME, *-speeds[::-1], 0 * HOME], 15, axis=0)
        for target in HOME + PERIOD * np.cumsum(velocities, axis=0):
            rows.append((world.time, target, world.read(), trial))
            world.send(target)
    time, target, position, trial = map(np.array, zip(*rows, strict=True))
    return mf.log_from_positions(time, target, position, trial=trial)


def policy(world: World, random: np.random.Generator, noise: float) -> Generator:
    """Chunks of targets, each with whether to grip. With `noise` it misjudges the block and the divider."""
    pick, height = PICK + random.normal(0, noise, 3), 0.27 + random.normal(0, 6 * noise)
    over_bin, over_place, target = [*pick[:2], height], [*PLACE[:2], height], HOME
    steps = [(over_bin, 0), (pick, 0), (pick, 1), (over_bin, 1), (over_place, 1), (PLACE, 1), (PLACE, 0)]
    for goal, grip in [*steps, (over_place, 0)]:
        while True:
            tool = arm.flange_pose(world.read())[:3, 3]
            way = goal - tool + random.normal(0, noise / 2, 3)
            way /= max(1, np.linalg.norm(way) / (SPEED * CHUNK * PERIOD))
            last = pb.calculateInverseKinematics(world.robot, TOOL, tool + way, [1, 0, 0, 0])[:7]
            target = yield np.linspace(target, last, CHUNK + 1)[1:], grip
            if np.linalg.norm(goal - arm.flange_pose(world.read())[:3, 3]) < 0.02:
                break


def run(guard: Any, seed: int, noise: float, pictures: list | None = None, make: Callable = World) -> tuple:
    """Whether the block arrived, whether anything was hit, the seconds taken, and the worst status."""
    world, random = make(), np.random.default_rng(seed)
    chunks, target, hit, worst = policy(world, random, noise), HOME, False, mf.Status.PASSED
    if guard:
        guard.reset(target)
    chunk, grip = next(chunks)
    while world.time < PATIENCE:
        for wanted in [*chunk, *random.integers(16) * [None]]:  # and a stall of up to 0.3 s
            if wanted is not None and guard:
                target, info = guard(world.read(), wanted, [world.cell(grip), limits], time=world.time)
                worst = max(worst, info.status)
            elif wanted is not None:
                target = wanted
            world.send(target, 0 if grip else 0.04)
            hit |= world.hits()
            if pictures is not None and round(world.time / PERIOD) % 10 == 0:
                pictures.append(world.picture())
        try:
            chunk, grip = chunks.send(target)
        except StopIteration:
            break
    arrived = np.linalg.norm(pb.getBasePositionAndOrientation(world.block)[0] - PLACE) < 0.03
    return arrived and world.time < PATIENCE, hit, world.time, worst


def guarded(cell: Any = cell) -> Any:
    certificate = mf.learn_certificate(recorded_log(), mf.Settings(learner=None))
    return mf.make_guard(certificate, [cell, limits], contact=True)


def report(guards: list, make: Callable = World) -> None:
    runs = int(sys.argv[1]) if sys.argv[1:] else 3
    for noise in (0.0, 0.005):
        for guard in guards:
            arrived, hit, seconds, worst = np.array([run(guard, k, noise, make=make) for k in range(runs)]).T
            print(
                f"Simulated, noise {noise} m, {'guarded' if guard else 'unguarded'}: {arrived.sum():.0f} of "
                f"{runs} arrived, {hit.sum():.0f} hit something, {(worst > mf.Status.FILTERED).sum()} had a "
                f"fault, median {np.median(seconds):.1f} s"
            )
    if sys.argv[2:]:
        run(guards[-1], 0, 0.005, pictures := [], make)
        pictures[0].save(sys.argv[2], save_all=True, append_images=pictures[1:], duration=200, loop=0)


if __name__ == "__main__":
    pb.connect(pb.DIRECT)
    report([None, guarded()])
