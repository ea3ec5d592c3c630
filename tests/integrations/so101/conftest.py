"""A MuJoCo SO-101 and a scripted leader, each behind a pseudo-terminal that speaks Feetech's protocol."""

import json
import os
import select
import threading
import time
import tty
from collections import deque

import numpy as np
import pytest

MOTORS = ("shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll", "gripper")
RANGES = ((800, 3296), (900, 3196), (950, 3146), (970, 3126), (0, 4095), (1948, 3148))  # counts
COUNTS = 4096 / (2 * np.pi)  # in a radian. The URDF's zero is at count 2048
MODEL, LIMITS, GOAL, PRESENT = 3, 9, 42, 56  # registers
PING, READ, WRITE, SYNC_READ, SYNC_WRITE = 1, 2, 3, 0x82, 0x83
TABLE = -0.003  # just under the base


class Bus(threading.Thread):
    """Six STS3215 servos, whose angles are `angles(seconds since the first reading)`."""

    def __init__(self, angles=None):
        super().__init__(daemon=True)
        self._line, self._far_end = os.openpty()
        tty.setraw(self._far_end)
        self.port, self.angles, self._began, self._open = os.ttyname(self._far_end), angles, None, True
        self.memory = {number: bytearray(256) for number in range(1, 7)}
        for number, limits in zip(self.memory, RANGES, strict=True):
            self._store(number, MODEL, 777)
            self._store(number, LIMITS, *limits)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._open = False
        self.join()
        os.close(self._line), os.close(self._far_end)

    def run(self):
        pending = b""
        while self._open:
            self.idle()
            if select.select([self._line], [], [], 0.005)[0]:
                pending += os.read(self._line, 4096)
            while len(pending) > 3 and len(pending) >= (size := 4 + pending[3]):
                self._answer(pending[2], pending[4], pending[5 : size - 1])
                pending = pending[size:]

    def idle(self):
        pass

    def command(self, goals):
        pass

    def _store(self, number, address, *words):
        self.memory[number][address : address + 2 * len(words)] = np.array(words, "<u2").tobytes()

    def _answer(self, number, instruction, data):
        if instruction == SYNC_WRITE:
            address, size = data[:2]
            for k in range(2, len(data), size + 1):
                self.memory[data[k]][address : address + size] = data[k + 1 : k + 1 + size]
            goals = np.array([int.from_bytes(x[GOAL : GOAL + 2], "little") for x in self.memory.values()])
            self.command((goals - 2048) / COUNTS)
            return
        if instruction == WRITE:
            self.memory[number][data[0] : data[0] + len(data) - 1] = data[1:]
        address, size = data[:2] if instruction in (READ, SYNC_READ) else (0, 0)
        if address == PRESENT:
            self._began = self._began or time.monotonic()
            for each, angle in zip(self.memory, self.angles(time.monotonic() - self._began), strict=True):
                self._store(each, PRESENT, round(2048 + COUNTS * angle))
        for each in data[2:] if instruction == SYNC_READ else [number]:
            body = bytes([each, size + 2, 0]) + self.memory[each][address : address + size]
            os.write(self._line, b"\xff\xff" + body + bytes([~sum(body) & 0xFF]))


class Follower(Bus):
    """The arm on a table, in real time. `rows` hold, for each command, the goal, the angles and the tip."""

    def __init__(self, urdf, start):
        import mujoco

        super().__init__(self._angles)
        text = urdf.read_text().replace("package://example-robot-data/robots", str(urdf.parents[2]))
        spec = mujoco.MjSpec.from_string(text)
        spec.compiler.fusestatic, spec.strippath = False, False
        for geom in spec.geoms:
            geom.contype, geom.conaffinity = 0, int(geom.contype and geom.parent.name != "base_link")
        spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=[1, 1, 1], pos=[0, 0, TABLE])
        for name in MOTORS:
            spec.add_actuator(target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT).set_to_position(kp=17.8)
        self._step, self._model = mujoco.mj_step, spec.compile()
        model = self._model
        model.dof_damping, model.dof_frictionloss, model.dof_armature = 1.0, 0.05, 0.028
        model.actuator_forcelimited, model.actuator_forcerange = True, [-2.9, 2.9]
        self._data = mujoco.MjData(model)
        self._data.qpos = self._data.ctrl = start
        self._zero, self._in_transit = time.monotonic(), deque()
        self.rows, self.touched, self.stop = [], False, model.jnt_range

    def idle(self):
        data = self._data
        while data.time < time.monotonic() - self._zero:
            if self._in_transit and self._in_transit[0][0] <= data.time:
                data.ctrl = self._in_transit.popleft()[1]
            self._step(self._model, data)
            self.touched |= data.ncon > 0

    def command(self, goals):
        self._in_transit.append((time.monotonic() - self._zero + 0.02, goals))
        self.rows.append((goals, self._angles(0), self._data.body("gripper_frame_link").xpos.copy()))

    def _angles(self, _):
        self.idle()
        return self._data.qpos.copy()


@pytest.fixture(scope="session")
def urdf(robots):
    return robots / "so_arm_description/urdf/so101.urdf"


@pytest.fixture(scope="session")
def follower(urdf):
    return lambda start: Follower(urdf, start)


@pytest.fixture(scope="session")
def scripted():
    return Bus


@pytest.fixture(scope="session")
def home(tmp_path_factory, urdf):
    """A folder with the calibration `arm.json`, and with `scene.yaml`."""
    folder = tmp_path_factory.mktemp("so101")
    calibration = {
        name: {"id": k + 1, "drive_mode": 0, "homing_offset": 0, "range_min": low, "range_max": high}
        for k, (name, (low, high)) in enumerate(zip(MOTORS, RANGES, strict=True))
    }
    (folder / "arm.json").write_text(json.dumps(calibration))
    (folder / "scene.yaml").write_text(
        f"start: [0, 0, 0, 0, 0]\narm: {{urdf: '{urdf}', tip: gripper_frame_link}}\n"
        f"cell:\n  table: {{shape: plane, point: [0, 0, {TABLE}], normal: [0, 0, 1]}}\n"
    )
    return folder
