"""Whether a certificate covers a robot as it is set up now."""

import math
from collections.abc import Sequence

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.guard.compiled import DEFAULT_HOLD, covered
from mfcbf_jax.robot.identity import compare_setups
from mfcbf_jax.robot.interface import Joints, Robot
from mfcbf_jax.robot.simulated.base import SimulatedRobot
from mfcbf_jax.sim import _shields

_PAUSE = 0.1  # seconds that an ordinary computer may stall


def certified_speed(certificate: Certificate, joints: Sequence[int]) -> Joints:
    """The fastest command on each of `joints` that was both recorded and, where it applies, rehearsed."""
    return covered(certificate, list(joints), None)[1]


def hold_for(robot: Robot) -> float:
    """The longest pause that a run tolerates. A watchdog's time covers even this computer's death."""
    # A simulation waits for each command, and a target that is not renewed moves nothing further.
    if isinstance(robot, SimulatedRobot):
        return DEFAULT_HOLD * robot.period
    return max(getattr(robot, "watchdog", _PAUSE), DEFAULT_HOLD * robot.period)


def takes_guard(certificate: Certificate) -> bool:
    """Whether `certified_shield` gives the guard."""
    return _shields.takes_guard(certificate)


def longest_tick(certificate: Certificate, period: float) -> float:
    """The most that ticks may usually take. A twentieth of the filter's time constant changes little."""
    return period + max(0.01, 0.05 / certificate.alpha)


def loop_problems(rate_hz: float, command: str, robot: Robot) -> list[str]:
    """How the robot's loop differs from one that was certified at this rate, for this kind of command."""
    problems = []
    if not math.isclose(rate_hz, 1 / robot.period, rel_tol=0.05):
        problems.append(f"Its rate is {rate_hz:.4g} Hz, and the robot's {1 / robot.period:.4g} Hz.")
    if (taken := getattr(robot, "command", "velocity")) != command:
        remedy = f" Set robot.command={command}." * hasattr(robot, "watchdog")
        problems.append(f"It is for {command} commands, and the robot takes {taken} commands.{remedy}")
    return problems


def refuse_uncovered(problems: Sequence[str], robot: Robot) -> None:
    """Raise `InputError` if there are problems. A robot may have a `remedy`: how to record it."""
    if problems:
        listed = "".join(f"\n  {problem}" for problem in problems)
        remedy = getattr(robot, "remedy", "Record this robot with `mfcbf collect`, and learn from that log.")
        raise InputError(f"The certificate does not cover this robot, so it was not moved.{listed}\n{remedy}")


def check_coverage(certificate: Certificate, robot: Robot, joints: Sequence[int]) -> list[str]:
    """Raise `InputError` with every mismatch for moving `joints`, or return what could not be checked."""
    data, problems, doubts = certificate.data, [], []
    if uncovered := sorted(set(joints) - set(certificate.joints)):
        problems.append(f"It covers joints {list(certificate.joints)}, not {uncovered}.")
    if max(certificate.joints) >= robot.joints:
        problems.append(f"It is for joints {list(certificate.joints)}, and the robot has {robot.joints}.")
    if (unit := getattr(robot, "unit", data.unit)) != data.unit:
        problems.append(f"Its speeds are in {data.unit}, and the robot's in {unit}.")
    problems += loop_problems(data.rate_hz, data.command, robot)
    if data.acceleration is None:
        if robot.acceleration is not None:
            doubts.append(
                f"The certificate names no acceleration setting. Be sure that it was {robot.acceleration:g}."
            )
    elif data.command == getattr(robot, "command", "velocity") and not math.isclose(
        data.acceleration, robot.acceleration or math.inf, rel_tol=1e-3
    ):
        now = "none" if robot.acceleration is None else f"{robot.acceleration:g}"
        problems.append(
            f"Its acceleration setting is {data.acceleration:g}, and the robot's is {now}. "
            f"If it is the same robot, set robot.acceleration={data.acceleration:g}."
        )
    differences = compare_setups(dict(data.setup), getattr(robot, "setup", {}))
    problems, doubts = problems + differences[0], doubts + differences[1]
    recorded, slider = data.speed_scaling or 1.0, robot.speed_scaling
    if slider is not None and abs(slider - recorded) > 0.005:
        problems.append(f"It is for the speed slider at {recorded:.0%}, and the slider is at {slider:.0%}.")
    if data.origin == "controller":
        problems.append(
            "It was learned from the controller's own ramp (target_qd), which hides the delay and the "
            "acceleration limit that our commands meet."
        )
    elif data.origin == "unknown":
        problems.append(
            "Its log does not say that the commands are those sent to the robot. If they are, learn "
            "again with origin=own."
        )
    if data.simulated and not robot.simulated:
        problems.append("It was learned on a simulation, and this robot is real.")
    refuse_uncovered(problems, robot)
    if certificate.design == "paper":
        doubts.append(
            "THIS CERTIFICATE IS NOT SAFE ON EVERY ROBOT: with design=paper, a robot that lags its "
            "commands crosses the boundary. Use it against virtual obstacles only."
        )
    return doubts
