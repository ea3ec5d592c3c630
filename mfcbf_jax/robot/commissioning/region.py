"""Trials against virtual obstacles on a robot, one after another, inside a box."""

import json
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfcbf_jax.barriers.joint_space import joint_limits
from mfcbf_jax.barriers.subset import JointSubset
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.cbf.compiled import make_filter
from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.robot.commissioning.supervision import Supervisor
from mfcbf_jax.robot.drive import move_to, record_trial
from mfcbf_jax.robot.guarded import STOPS
from mfcbf_jax.robot.interface import JointBox, Joints, Robot, State, standing_command, takes_positions
from mfcbf_jax.robot.simulated.base import SimulatedRobot
from mfcbf_jax.sim._compiled_shield import compile_shield
from mfcbf_jax.sim._parts import POSITION
from mfcbf_jax.sim._shields import AnyShield, as_shield
from mfcbf_jax.trials import hazards
from mfcbf_jax.trials._runner import UNBEGUN, HazardResult, HazardRunner, with_tick
from mfcbf_jax.trials.hazards import Hazard, HazardScale, wanted_command
from mfcbf_jax.trials.rehearsal import Batch, Runner
from mfcbf_jax.trials.virtual import Outcome, Scale, Trial, barriers, nominal, outcome_of


class Region(NamedTuple):
    """The test region: where the trials take place, sized for the slowest of them."""

    joints: Sequence[int]
    center: Joints
    scale: Scale

    @property
    def box(self) -> JointBox:
        """The filter keeps the robot within the trials' reach. Past this wider box, the robot is stopped."""
        half_width = self.scale.reach + self.scale.speed * (self.scale.rise + self.scale.run_up / 4)
        return JointBox(self.center - half_width, self.center + half_width)


def filter_trial_runner(
    robot: Robot,
    region: Region,
    scale: Scale,
    alpha: float,
    margin: float,
    supervisor: Supervisor | None = None,
) -> Callable[[Trial, float], tuple[Outcome, RobotFault | None]]:
    """Compile the filter, for a function that goes to the centre and runs one trial for so many seconds."""
    walls = joint_limits(-region.scale.reach, region.scale.reach)
    compiled: list[Any] = []

    def run(trial: Trial, seconds: float) -> tuple[Outcome, RobotFault | None]:
        obstacles = [*barriers(trial), walls]
        if not compiled:
            compiled.append(make_filter(obstacles, alpha, margin, scale.speed, joints=len(region.joints)))
        slowest = float(scale.speed.min())
        (supervisor.go_to if supervisor else partial(move_to, robot, joints=region.joints))(
            region.center,
            slowest,
            box=region.box,
            gain=min(region.scale.alpha, 1 / scale.rise),
            tolerance=0.02 * slowest * scale.run_up,
        )

        def controller(t: float, q: Joints) -> Any:
            return nominal(trial, scale, t, q - region.center)

        def guard(t: float, state: State, wanted: Joints) -> tuple[Joints, Sequence[float]]:
            command, info = compiled[0](state.q - region.center, wanted, obstacles)
            if info.status == Status.INVALID:
                raise RobotFault("The filter was given a position that is not a number.")
            return supervisor(t, state, command) if supervisor else (command, ())

        done = record_trial(robot, controller, seconds, joints=region.joints, guard=guard, box=region.box)
        return outcome_of(trial, done.time - done.time[:1], done.q - region.center), done.fault

    return run


def robot_hazard_runner(
    robot: Robot,
    joints: Sequence[int],
    center: Joints,
    scale: HazardScale,
    reach: Joints,
    box: JointBox | None = None,
    supervisor: Supervisor | None = None,
) -> HazardRunner:
    """Hazards on a robot, each from near `center`. One ends early where a joint is `reach` from there.

    The `supervisor`'s workspace joins the hazard's barriers. Raises `RobotFault`.
    """
    compiled: dict[int, Any] = {}

    def real(origin: Joints) -> list[Any]:
        return (
            [JointSubset(barrier, origin, np.eye(len(joints))) for barrier in supervisor.around.barriers]
            if supervisor
            else []
        )

    def run(shield: AnyShield, hazard: Hazard, seconds: float) -> HazardResult:
        obstacles, stopped = [*hazards.barriers(hazard), *real(center)], []
        if id(shield) not in compiled:
            # The shield is kept, so that its id stays its own.
            compiled[id(shield)] = compile_shield(shield, obstacles, joints), shield
        safe, slowest = compiled[id(shield)][0], float(scale.speed.min())
        (supervisor.go_to if supervisor else partial(move_to, robot, joints=joints))(
            center,
            slowest,
            box=box,
            gain=1 / (2 * scale.rise + 0.1),
            tolerance=0.1 * scale.size,
        )
        origin = robot.read().q[list(joints)]
        obstacles = [*hazards.barriers(hazard), *real(origin)]
        parts = as_shield(shield)
        positions = parts.command == POSITION
        if positions and not takes_positions(robot):
            raise InputError("This shield gives target positions, and the robot takes velocities.")

        def standing() -> Joints:
            return standing_command(robot)[list(joints)] - origin

        safe.reset(*[standing()] * positions)

        def controller(t: float, q: Joints) -> Any:
            if (np.abs(q - center) > reach).any():
                raise StopIteration
            return wanted_command(hazard, scale.speed, t, q - origin)

        def guard(_: float, state: State, wanted: Joints) -> tuple[Joints, tuple[()]]:
            # As in a guarded run, a shield of positions is asked for a target, and `drive` for its velocity.
            read = parts.needed(velocity=state.velocity)
            onward = getattr(safe, "travel_to_come", 0.0)
            asked = standing() + onward + robot.period * wanted if positions else wanted
            command, info = safe(state.q - origin, asked, obstacles, time=state.time, **read)
            command = (command - standing()) / robot.period if positions else command
            if info.status in (Status.INVALID, Status.LATE, Status.STALE):
                raise RobotFault("A position was not a number or not fresh, or this computer is overloaded.")
            stopped.append(info.status == Status.OFF_TRACK)
            if supervisor:
                supervisor.passing(state.q)
                if stopped[-1] and not isinstance(robot, SimulatedRobot):
                    raise RobotFault(STOPS[info.status])
            return command, ()

        done, result = record_trial(robot, controller, seconds, joints=joints, guard=guard, box=box), UNBEGUN
        for time, q, moved in zip(
            done.time - done.time[:1], done.q[1:] - origin, np.diff(done.q, axis=0), strict=False
        ):
            result = with_tick(result, hazard, q, moved, time, seconds, any(stopped[-1:]))
        if done.fault:
            raise done.fault
        return result

    return lambda shield, many, seconds: HazardResult(
        *np.array([run(shield, one, seconds) for one in many]).T
    )


class Journal:
    """Finished trials, one line each, under a first line that says which rehearsal they belong to."""

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self._path, self._identity = path, json.loads(json.dumps(identity))
        self.center: Joints | None = None
        self.least_h: dict[tuple[int, ...], float] = {}
        self.stopped: set[tuple[int, ...]] = set()  # by the guard's monitor
        if not path.exists():
            return
        try:
            # What follows the last line end was cut off in the writing, and that trial is run again.
            head, *entries = map(json.loads, path.read_text().split("\n")[:-1])
            self.center = np.array(head["center"], float)
            self.least_h = {tuple(entry["trial"]): float(entry["least_h"]) for entry in entries}
            self.stopped = {tuple(entry["trial"]) for entry in entries if entry.get("stopped")}
            changed = [name for name, value in self._identity.items() if head.get(name) != value]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is damaged, so the rehearsal cannot resume. Choose another out=DIR."
            ) from error
        if changed:
            raise InputError(
                f"{path} is from a rehearsal with another {changed[0]}. Resume it with the options it was "
                "started with, or choose another out=DIR."
            )

    def begin(self, center: Joints) -> None:
        if self.center is None:
            self.center = center
            self._append(self._identity | {"center": center.tolist()})
        else:
            os.truncate(self._path, self._path.read_bytes().rindex(b"\n") + 1)

    def add(self, trial: Sequence[int], least_h: float, stopped: bool = False) -> None:
        self.least_h[tuple(trial)] = least_h
        self.stopped |= {tuple(trial)} if stopped else set()
        self._append({"trial": trial, "least_h": least_h} | ({"stopped": True} if stopped else {}))

    def _append(self, entry: dict[str, Any]) -> None:
        with self._path.open("a") as file:
            file.write(json.dumps(entry) + "\n")
            file.flush()
            os.fsync(file.fileno())


def with_journal(runner: HazardRunner, journal: Journal, on_trial: Callable[[], object]) -> HazardRunner:
    """`runner`, one hazard at a time, without those that `journal` has. It gives `least` and `stopped`."""

    def run(shield: AnyShield, many: Sequence[Hazard], seconds: float) -> HazardResult:
        for index, hazard in enumerate(many):
            if (index,) not in journal.least_h:
                result = runner(shield, [hazard], seconds)
                journal.add([index], float(result.least[0]), stopped=bool(result.stopped[0]))
            on_trial()
        least = np.array([journal.least_h[index,] for index in range(len(many))])
        return UNBEGUN._replace(
            least=least, stopped=np.array([(index,) in journal.stopped for index in range(len(many))])
        )

    return run


def robot_batch_runner(
    robot: Robot,
    region: Region,
    journal: Journal | None = None,
    on_trial: Callable[[], object] = lambda: None,
    supervisor: Supervisor | None = None,
) -> Runner:
    """Skips the trials that `journal` has, and adds the others to it. Raises `RobotFault`."""

    def fits(trial: Trial) -> bool:
        way = np.asarray(trial.jogs[0]) * 1.2 * region.scale.run_up
        return supervisor is None or supervisor.around.clear_between(region.center, region.center + way)

    def run(batch: Batch) -> np.ndarray:
        run_one, found = (
            filter_trial_runner(
                robot, region, batch.scale, batch.scale.alpha, batch.scale.margin, supervisor
            ),
            [],
        )
        for index in batch.indices:
            least_h = journal.least_h.get(tuple(batch.stream(index))) if journal else None
            if least_h is None:
                outcome, fault = run_one(
                    batch.trial(index, fits if supervisor else None), batch.scale.seconds
                )
                least_h = float(outcome.least_h)
                # A crossing stands even if its trial was cut short, or stopping would erase it.
                if journal and (fault is None or (batch.fresh and least_h < 0)):
                    journal.add(batch.stream(index), least_h)
                if fault:
                    raise fault
            found.append(least_h)
            on_trial()
        return np.array(found)

    return run
