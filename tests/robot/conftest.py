import itertools
import os
import re
import subprocess
import sys
import time

import numpy as np
import pytest

from mfcbf_jax.certify.certificate import Certificate, Data, Tube, Validation
from mfcbf_jax.certify.certificate_file import save_certificate
from mfcbf_jax.experiments.benchmarks.control import stand_in_response

_numbers = itertools.count(1)

# The emulator on a 20 ms lag. It compiles nothing, and so starts in a fraction of the time.
QUICK_EMULATOR = """
import ast, sys, numpy as np
from mfcbf_jax.robot.ur.emulated_controller import EmulatedController
from mfcbf_jax.robot.ur.emulator import Emulator
from mfcbf_jax.robot.interface import State

settings = ast.literal_eval(sys.argv[2])

class Lag:
    joints, period, state = 6, 0.002, State(0.0, np.array(settings.pop("pose", np.ones(6))), np.zeros(6))
    def read(self):
        return self.state
    def send(self, command):
        velocity = self.state.velocity + 0.1 * (command - self.state.velocity)
        self.state = State(0.0, self.state.q + 0.002 * velocity, velocity)

version = settings.pop("version", None)
controller = EmulatedController(Lag(), report=lambda event: print(event, flush=True), **settings)
controller.version = version or controller.version
with Emulator(controller, sys.argv[1]) as emulator:
    print("Listening", flush=True)
    emulator.serve(300, "trace.csv")
"""


class Stalled(Exception):
    """A test failed, and the emulator had measured a stall that may be why."""


def pytest_collection_modifyitems(items):
    """If this machine pauses for too long the loop stops, as it should. Only such a test is retried."""
    for item in items:
        if {"emulator", "mujoco_emulator"} & set(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.flaky(reruns=2, only_rerun="^Stalled: "))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except (Exception, pytest.fail.Exception) as failure:
        if stalls := [stall for ur in item.funcargs.get("emulators", ()) for stall in ur.stalls()]:
            raise Stalled(f"for up to {max(stalls)} s, and then {failure!r:.2000}") from failure
        raise


@pytest.fixture
def host():
    """A loopback address that no other test has, in this process or another."""
    high, low = divmod(os.getpid(), 250)
    return f"127.{1 + high % 70}.{1 + low}.{next(_numbers)}"


@pytest.fixture
def make_certificate():
    """Round numbers that a 50 ms lag behind a 5 rad/s² ramp keeps to, with room to spare.

    Only with the robot's `lag` has it a response. Without, a run falls back on the filter.
    """

    def make(joints=(0, 1, 2, 3, 4, 5), design="robust", lag=None, **data):
        period = 1 / data.get("rate_hz", 500)
        untested = Validation(trajectories=0, violations=0, delta=0.5, chernoff=1, exact=1)
        known = {"rate_hz": 500, "origin": "own", "acceleration": 5.0, "simulated": True}
        return Certificate(
            design=design,
            alpha=2.0,
            margin=0.02,
            joints=joints,
            joint_rates=(None,) * len(joints),
            joint_alpha=(2.0,) * len(joints),
            data=Data(samples=0, **{"speed": (0.5,) * len(joints)} | known | data),
            lyapunov=None,
            tube=Tube(rate=8, gain=2, floor=0.02, drift=0, validation=untested),
            ramp_tube=Tube(rate=15, gain=1.5, floor=0.02, drift=0, validation=untested, acceleration=5),
            response=lag and stand_in_response(len(joints), lag, period),
        )

    return make


@pytest.fixture
def certificate_file(make_certificate, tmp_path):
    def write(**changes):
        path = tmp_path / f"certificate{next(_numbers)}.json"
        save_certificate(make_certificate(**changes), path)
        return path

    return write


def _table(path):
    """The whole lines of a log that may still be growing, by column name."""
    header, *lines = path.read_text().split("\n")[:-1]
    names = header.split(",")
    values = np.loadtxt(lines, delimiter=",", ndmin=2) if lines else np.zeros((0, len(names)))
    table = dict(zip(names, values.T, strict=True))
    for stem in ("cmd_qd", "actual_qd", "actual_q"):
        table[stem] = values[:, [bool(re.fullmatch(rf"{stem}_\d+", name)) for name in names]]
    return table


@pytest.fixture
def table():
    return _table


def _wait_for(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


@pytest.fixture
def wait_for():
    return _wait_for


@pytest.fixture
def spawn(tmp_path):
    """Start the command line in a process of its own. Its output is in `process.output`, a file."""
    processes = []

    def start(*words, program=("-m", "mfcbf_jax")):
        output = tmp_path / f"output{len(processes)}.txt"
        with output.open("w") as file:
            command = [sys.executable, *program, *map(str, words)]
            process = subprocess.Popen(
                command,
                cwd=tmp_path,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        process.output = output
        processes.append(process)
        return process

    yield start
    for process in processes:
        process.kill()
        process.wait(30)


class RunningEmulator:
    def __init__(self, process, host, trace):
        self.process, self.host, self.trace = process, host, trace
        # The longest watchdog, so that a busy test machine does not count as a fault.
        self.options = ("robot=ur", f"robot.host={host}", "robot.watchdog=0.3", "yes=true")
        _wait_for(lambda: "Listening" in self.events() or self.process.poll() is not None, "the emulator")
        assert self.process.poll() is None, self.events()
        _wait_for(trace.exists, "the trace")

    def events(self):
        return self.process.output.read_text()

    def stalls(self):
        """Those after the first motion, in seconds, and any before it that could starve a watchdog."""
        before, _, after = self.events().partition("first motion")
        early, late = ([float(x) for x in re.findall(r"stall of ([\d.]+)", text)] for text in (before, after))
        return [stall for stall in early if stall > 0.15] + late

    def time_of(self, event):
        return float(_wait_for(lambda: re.search(rf"([\d.]+) s  {event}", self.events()), event)[1])

    def now(self):
        lines = self.trace.read_bytes()[-2000:].split(b"\n")
        return float(lines[-2].split(b",")[0]) if len(lines) > 3 else 0.0

    def motion(self, until=0.0):
        """What the arm really did, at least up to `until` on the controller's clock."""
        _wait_for(lambda: self.now() > until, "the controller's clock")
        return _table(self.trace)

    def assert_stopped_for_good(self, fault_time, watch=1.0, within=0.5):
        motion = self.motion(until=max(fault_time + watch, self.now() + 0.1))
        speed, after = np.abs(motion["actual_qd"]).max(axis=1), motion["timestamp"] - fault_time
        assert speed[(after > -0.1) & (after <= 0)].max() > 0.2, "the fault must strike a moving arm"
        assert speed[after >= within].max() < 0.01
        assert np.ptp(motion["actual_q"][after >= within], axis=0).max() < 1e-3


@pytest.fixture
def emulators():
    """Those that this test has started."""
    return []


@pytest.fixture
def emulator(spawn, host, tmp_path, emulators):
    pytest.importorskip("rtde_control")

    def start(**settings):
        process = spawn(host, settings, program=("-c", QUICK_EMULATOR))
        emulators.append(RunningEmulator(process, host, tmp_path / "trace.csv"))
        return emulators[-1]

    return start


@pytest.fixture
def mujoco_emulator(spawn, host, tmp_path, emulators):
    pytest.importorskip("rtde_control")
    pytest.importorskip("mujoco")
    process = spawn("emulate", "robot=mujoco", f"host={host}", "trace=true", "seconds=600", "out=emulator")
    emulators.append(RunningEmulator(process, host, tmp_path / "emulator" / "trace.csv"))
    return emulators[-1]
