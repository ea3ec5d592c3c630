"""The guarded loop beside a bare speedJ loop, both through ur_rtde to one emulator."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.barriers.joint_space import joint_limits, sphere
from mfcbf_jax.certify.certificate import Bound, Certificate, Data, Response, Tube, Validation
from mfcbf_jax.errors import RobotFault
from mfcbf_jax.experiments.benchmarks.timing import Timing
from mfcbf_jax.experiments.cli.connect import positive
from mfcbf_jax.robot.drive import Run
from mfcbf_jax.robot.durations import Durations
from mfcbf_jax.robot.guarded import GuardedRun
from mfcbf_jax.robot.interface import Joints
from mfcbf_jax.robot.ur.connection import URRobot

_PERIOD = 0.002
_TURNS = 2
_SPHERES = 20
_UNTESTED = Validation(trajectories=0, violations=0, delta=0.5, chernoff=1, exact=1)

# The loop of ur_rtde's own examples, in a process of its own. It prints when each tick began and ended.
_BARE = """
import json, math, os, sys, time
from rtde_control import RTDEControlInterface
from rtde_receive import RTDEReceiveInterface
receive, control = RTDEReceiveInterface(sys.argv[1]), RTDEControlInterface(sys.argv[1])
ticks = []
for tick in range(int(sys.argv[2])):
    period, began = control.initPeriod(), time.perf_counter()
    receive.getActualQ(), receive.getActualQd()
    control.speedJ([0.3 * math.sin(tick * 0.004)] * 6, 5.0, 0.002)
    ticks.append((began, time.perf_counter()))
    control.waitPeriod(period)
control.speedStop(), control.stopScript(), time.sleep(0.4)
print(json.dumps(ticks), flush=True)
os._exit(0)
"""


def measure(cfg: DictConfig) -> list[Timing]:
    seconds = positive(cfg, "loop_seconds") / _TURNS
    if importlib.util.find_spec("rtde_control") is None:
        return [Timing("period", "guarded loop", np.zeros(0), "skipped: pip install 'mfcbf-jax[robot]'")]
    bare, runs, latencies = [], [], []
    with tempfile.TemporaryDirectory() as folder, _emulator(folder, 4 * seconds + 120) as host:
        for turn in range(_TURNS):
            bare.append(_bare_loop(host, max(2, round(seconds / _PERIOD))))
            with URRobot(host, watchdog=0.3) as robot:
                runs.append(_guarded_loop(robot, seconds, f"{folder}/{turn}.csv", cfg.seed))
                latencies.append(_samples(robot.latency))
    work, latency = np.concatenate([_samples(run.work) for run in runs]), np.concatenate(latencies)
    return [
        Timing("period", "bare speedJ loop", np.concatenate([np.diff(ticks[:, 1]) for ticks in bare])),
        Timing("period", "guarded loop", np.concatenate([_samples(run.periods) for run in runs])),
        Timing("work per tick", "bare speedJ loop", np.concatenate([np.diff(t)[:, 0] for t in bare])),
        Timing(
            "work per tick",
            "guarded loop",
            work,
            f"{np.median(work) / _PERIOD:.1%} of a tick at the median, for six joints, {_SPHERES} spheres, "
            "joint and speed limits, the guard, two tubes and the log",
        ),
        Timing(
            "work per tick",
            "state to speedJ",
            latency,
            "the same tick seen from the client's process, with the controller and both hand-overs",
        ),
    ]


@contextmanager
def _emulator(folder: str, seconds: float) -> Iterator[str]:
    host = "127.77." + ".".join(str(1 + part % 250) for part in divmod(os.getpid(), 250))
    command = [
        sys.executable,
        "-m",
        "mfcbf_jax",
        "emulate",
        f"host={host}",
        f"seconds={seconds}",
        f"out={folder}",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        try:
            assert process.stdout is not None
            if b"Listening" not in (line := process.stdout.readline()):
                raise RobotFault(f"The emulator did not start: {line.decode(errors='replace').strip()}")
            yield host
        finally:
            process.kill()


def _bare_loop(host: str, ticks: int) -> np.ndarray:
    command = [sys.executable, "-c", _BARE, host, str(ticks)]
    try:
        done = subprocess.run(command, capture_output=True, check=True, timeout=30 + 4 * ticks * _PERIOD)
    except subprocess.SubprocessError:
        raise RobotFault("The bare speedJ loop crashed or hung. Run the benchmark again.") from None
    return np.array(json.loads(done.stdout.splitlines()[-1]))


def _guarded_loop(robot: URRobot, seconds: float, log: str, seed: int) -> Run:
    """Swing every joint at the first of many spheres, so that about half of the ticks are filtered."""
    start = robot.read().q
    offsets = np.array(jax.random.normal(jax.random.key(seed), (_SPHERES, 6)), float)
    offsets *= 1.5 / np.linalg.norm(offsets, axis=1, keepdims=True)
    offsets[0] = 0.2
    barriers = [sphere(start + offsets, 0.25), joint_limits(start - 1, start + 1)]

    def swing(t: float, q: Joints) -> Joints:
        return np.full(6, 0.3 * np.sin(2 * t))

    run = GuardedRun(robot, _stand_in_certificate(), barriers).run(swing, seconds, log)
    if run.fault is not None:
        raise RobotFault(f"The guarded loop could not be timed. {run.fault}")
    return run


def _stand_in_certificate() -> Certificate:
    """Cautious round numbers for the twin. They set what a tick computes, and certify nothing."""
    tube = Tube(rate=5, gain=2, floor=0.05, drift=0, validation=_UNTESTED)
    return Certificate(
        design="robust",
        alpha=2,
        margin=0.05,
        joints=tuple(range(6)),
        joint_rates=(None,) * 6,
        joint_alpha=(2,) * 6,
        data=Data(samples=0, rate_hz=500, speed=(0.5,) * 6, origin="own", acceleration=5, simulated=True),
        lyapunov=None,
        tube=tube,
        ramp_tube=tube.model_copy(update={"acceleration": 5}),
        response=stand_in_response(6, lag=0.048),
    )


def stand_in_response(joints: int, lag: float, period: float = _PERIOD) -> Response:
    """A first-order lag behind speedJ's ramp of 5 rad/s², with room for a link that is some ticks late."""

    def each(*values: float) -> Any:
        return [[value] * joints for value in values]

    (floor, quick, ramp), slopes = each(0.002, 0.01, 5), each(0.3, 0.1)
    errors = {"floor": floor, "ahead": slopes, "behind": slopes, "aside": each(0, 0.01), "quick": quick}
    identity: Any = np.eye(joints)
    return Response(
        time_constants=(lag,),
        gain=identity.tolist(),
        pending=(identity[None] * period / np.sqrt(1 - np.exp(-2 * period / lag))).tolist(),
        acceleration=ramp,
        limit=ramp,
        horizon=0.4,
        bound=Bound(**errors, knots=(0.02, 1e4), timing=0.015, fading=1.5 * lag, speed=0.5, creep=0),
        from_positions=True,
        held_out_error=None,
        validation=_UNTESTED,
    )


def _samples(durations: Durations) -> np.ndarray:
    return durations.quantiles((np.arange(durations.count) + 0.5) / durations.count)
