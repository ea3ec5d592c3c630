"""The real ur_rtde client and the emulator, when nothing fails."""

import io
import json
import socket
import struct

import numpy as np
import pytest

import mfcbf_jax as mf

# What a user's own script would do, with the client's default settings.
PLAIN_CLIENT = """
import json, os, sys, time
from rtde_control import RTDEControlInterface
from rtde_receive import RTDEReceiveInterface

receive, control = RTDEReceiveInterface(sys.argv[1]), RTDEControlInterface(sys.argv[1])
def until(condition):
    while not condition():
        time.sleep(0.005)
control.moveJ([1.05] * 6, 1.0, 5.0)
moved = receive.getActualQ()
control.speedJ([0.2, 0, 0, 0, 0, -0.1], 5.0, 0.002)
began = receive.getTimestamp()
until(lambda: receive.getTimestamp() > began + 0.5)
unattended = receive.getActualQd()
control.speedStop()
stopped = receive.getTargetQd()
control.stopScript()
until(lambda: receive.getRuntimeState() == 1)
print(json.dumps([moved, unattended, stopped]), flush=True)
os._exit(0)
"""


def test_the_emulator_serves_a_plain_script_after_junk_from_another_client(emulator, spawn):
    ur = emulator()
    for junk in (b"\0\0\0", struct.pack(">HB", 5, 85) + b"\x09\x09", struct.pack(">HB", 6, 73) + b"\xff,?"):
        with socket.create_connection((ur.host, 30004), timeout=30) as connection:
            connection.sendall(junk)
    client = spawn(ur.host, program=("-c", PLAIN_CLIENT))
    assert client.wait(90) == 0
    moved, unattended, stopped = json.loads(client.output.read_text().splitlines()[-1])
    assert moved == pytest.approx([1.05] * 6, abs=2e-3) and stopped == [0] * 6
    assert unattended == pytest.approx([0.2, 0, 0, 0, 0, -0.1], abs=1e-3), "without a watchdog it moves on"


def test_collect_shows_its_plan_and_moves_only_after_a_yes(emulator, mfcbf, monkeypatch, table, tmp_path):
    ur = emulator()
    words = (
        "collect",
        *ur.options,
        "yes=false",
        "joints=[5]",
        "trials=1",
        "speed=0.25",
        "hold=0.2",
        "box=0.2",
    )
    for answer in ("", "no\n"):
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        code, text = mfcbf(*words)
        assert code == 2 and "was not moved" in text and "program started" not in ur.events()
        assert all(shown in text for shown in ("0.800", "1.200", "0.25", "about 1 s"))
    monkeypatch.setattr("sys.stdin", io.StringIO("yes\n"))
    code, text = mfcbf(*words, "out=.")
    assert code == 0, text
    log = table(tmp_path / "log.csv")
    assert len(set(log["cmd_qd_5"])) <= 3 < len(set(log["actual_qd_5"])), "our steps, not the robot's ramp"
    assert set(log["acceleration"]) == {5} and set(log["speed_scaling"]) == {1}


def test_a_cb3_is_driven_at_125_hz_with_a_certificate_for_that_rate(
    emulator, make_certificate, table, tmp_path
):
    ur = emulator(cb3=True)
    arguments = {"barriers": [mf.joint_limits([0.9], [1.1])], "seconds": 1.5, "log": tmp_path / "log.csv"}
    with mf.URRobot(ur.host, watchdog=0.3) as robot:
        with pytest.raises(mf.InputError, match="the robot's 125 Hz"):
            mf.run_guarded(robot, lambda t, q: [0.3], make_certificate(joints=(2,), lag=0.019), **arguments)
        assert "program started" not in ur.events()
        certificate = make_certificate(joints=(2,), lag=0.019, rate_hz=125)
        assert mf.run_guarded(robot, lambda t, q: [0.3], certificate, **arguments)["guard"]
    assert np.diff(table(tmp_path / "log.csv")["timestamp"]).min() == pytest.approx(0.008)
    assert 1.07 < ur.motion(until=ur.time_of("program stopped by the client"))["actual_q_2"].max() < 1.1
