"""Which robot this is, its modes, and servoJ: all through the real client."""

import json
import time
from pathlib import Path

import pytest

import mfcbf_jax as mf

HOME = [0, -1.57, 1.57, -1.57, -1.57, 0]
UR5E = {"robot_model": 5.5, "robot_serial": 20235599999, "robot_software": 5011001, "robot_payload": 1.0}
SERVO = ("robot.command=position",)
STEADY = "def steady(t, q):\n    return [-0.4, 0.0]\ndef away(t, q):\n    return [-9.0, 0.0]\n"


@pytest.mark.parametrize(
    ("settings", "recorded", "cause"),
    [
        ({"model": "ur10e"}, UR5E, "Its model is UR5e, and the robot's is UR10e"),
        ({"payload": 3.0}, UR5E, "Its payload is 1 kg, and the robot's is 3 kg"),
        ({}, UR5E | {"robot_serial": 7}, "Its serial number is 7"),
        ({"polyscope_x": True}, UR5E, "Its software version is 5.11.1, and the robot's is 10.10.0"),
        ({"hardware": True}, {}, "learned on a simulation, and this robot is real"),
    ],
)
def test_a_certificate_of_another_robot_moves_nothing(
    settings, recorded, cause, emulator, mfcbf, certificate_file
):
    ur = emulator(**settings)
    code, text = mfcbf("run", certificate_file(setup=tuple(recorded.items())), *ur.options)
    assert code == 2 and cause in text and "program started" not in ur.events(), text


def test_a_scene_is_checked_against_the_tool_pose(emulator, mfcbf, certificate_file):
    ur = emulator(model="ur10e", polyscope_x=True, tool=(0, 0, 0.2, 0, 0, 0), pose=HOME)
    lengths = {"d": [0.1625, 0, 0, 0.1333, 0.0997, 0.0996], "a": [0, -0.425, -0.3922, 0, 0, 0]}
    dh = {"dh": lengths | {"alpha": [1.5708, 0, 0, 1.5708, -1.5708, 0]}, "radius": 0.03}
    for arm, cause in (
        ({"model": "ur5e"}, "it is a ur5e, and the robot a ur10e"),
        (dh, "mm from where the controller"),
    ):
        Path("cell.yaml").write_text(json.dumps({"start": HOME, "goal": HOME, "duration": 1, "arm": arm}))
        for words in (("collect",), ("run", certificate_file())):
            code, text = mfcbf(*words, "cell.yaml", *ur.options)
            assert code == 2 and cause in text, text
    code, text = mfcbf("collect", "speed=2.5", *ur.options)
    assert code == 2 and "2.09 rad/s" in text and "program started" not in ur.events()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("program_running", "A program is running"), ("brakes_on", "mode 5"), ("reduced_mode", "reduced mode")],
)
def test_check_says_what_to_mend_and_nothing_starts(fault, cause, emulator, mfcbf):
    ur = emulator(fault=fault, after=-1)
    for words in (("check", *ur.options[:3], "seconds=0.2"), ("collect", *ur.options)):
        code, text = mfcbf(*words)
        assert code == 4 and cause in text, text
    with mf.URRobot(ur.host) as robot, pytest.raises(mf.RobotFault, match=cause):
        robot.start()
    assert "program st" not in ur.events() and "first motion" not in ur.events()


def test_check_names_a_robot_that_is_ready(emulator, mfcbf, certificate_file):
    ur = emulator(pose=HOME)
    code, text = mfcbf("check", certificate_file(setup=tuple(UR5E.items())), *ur.options[:3], "seconds=0.3")
    assert code == 0 and all(
        x in text for x in ("UR5e", "of 500 Hz", "5.11.1", "simulator", "Nothing to mend")
    ), text
    assert "program started" not in ur.events()


def test_polyscope_x_is_refused_before_10_10_and_its_remote_control_is_not_assumed(emulator, mfcbf):
    ur = emulator(polyscope_x=True, version=(10, 9, 0, 0), pose=HOME)
    code, text = mfcbf("check", *ur.options[:3], "seconds=0.2")
    assert code == 4 and "before 10.10" in text and "remote control" not in text, text
    assert "cannot be asked whether it is in Remote Control" in text
    with mf.URRobot(ur.host) as robot, pytest.raises(mf.RobotFault, match=r"before 10\.10"):
        robot.start()


@pytest.mark.slow
def test_polyscope_x_in_local_mode_is_named_as_a_likely_cause(emulator):
    with (
        mf.URRobot(emulator(polyscope_x=True, fault="remote_off").host) as robot,
        pytest.raises(mf.RobotFault, match=r"did not start.*Remote Control"),
    ):
        robot.start()


def test_a_limiter_that_acts_from_the_start_is_no_full_speed(emulator, mfcbf):
    ur = emulator(fault="limiter", after=-1)
    code, text = mfcbf("collect", *ur.options, "joints=[5]")
    assert code == 4 and "scales the speed to 50%" in text and "first motion" not in ur.events(), text


def test_on_polyscope_x_a_paused_program_is_ended(emulator, mfcbf, certificate_file):
    ur = emulator(fault="safeguard_stop", after=0.4, polyscope_x=True)
    Path("mine.py").write_text(STEADY)
    code, text = mfcbf("run", certificate_file(lag=0.019), *ur.options, "controller=mine.py:steady")
    assert code == 4 and "safeguard stop" in text and "DID NOT END" not in text, text
    ur.assert_stopped_for_good(ur.time_of("fault"), watch=1.4)
    assert "stopped by a line of script" in ur.events()


def test_a_pause_behind_the_fall_back_to_the_filter_is_a_fault(emulator, make_certificate):
    def stalling(t, q):
        time.sleep(0.1 * (t > 0.2))
        return [0.3]

    with (
        mf.URRobot(emulator().host, watchdog=0.3) as robot,
        pytest.raises(mf.RobotFault, match="A command stood for 0"),
        pytest.warns(match="has no response"),
    ):
        mf.run_guarded(robot, stalling, make_certificate(joints=(5,)), [], 0.6)


@pytest.mark.slow
def test_a_rehearsal_stops_a_degraded_robot_and_refuses_an_elbow_past_its_limit(
    emulator, mfcbf, certificate_file
):
    ur = emulator(fault="degrade", after=0.3, pose=[0, -1.57, 2.6, -1.57, 1.57, 0])
    code, text = mfcbf("rehearse", certificate_file(joints=(2,), speed=(1.0,)), *ur.options, "alpha=1")
    assert code == 2 and "a joint's limit" in text, text
    code, text = mfcbf("rehearse", certificate_file(joints=(5,)), *ur.options, "alpha=2")
    assert code == 4 and "left the certified tube" in text, text
    assert ur.time_of("program stopped") < ur.time_of("fault") + 1.5


def test_a_forked_child_does_not_hold_up_the_shutdown(emulator, spawn):
    program = """
import os, sys, time, mfcbf_jax as mf
with mf.URRobot(sys.argv[1], watchdog=0.3) as robot, mf.Recorder("log.csv", 1):
    robot.start()
    if not (child := os.fork()):
        time.sleep(20)
        os._exit(0)
    began = time.monotonic()
print(time.monotonic() - began)
os.kill(child, 9)
"""
    ur = emulator()
    process = spawn(ur.host, program=("-c", program))
    assert process.wait(60) == 0 and float(process.output.read_text().split()[-1]) < 2
    ur.time_of("program stopped by the client")


@pytest.mark.slow
def test_collect_learn_and_run_with_servoj(emulator, mfcbf):
    ur = emulator()
    options = (*ur.options, *SERVO, "robot.lookahead=0.05")
    for words in (
        ("collect", *options, "joints=[4,5]", "trials=8", "hold=0.35", "out=steps"),
        ("learn", "steps/log.csv", "out=learned"),
    ):
        code, text = mfcbf(*words)
        assert code == 0, text
    data = mf.load_certificate("learned/certificate.json").data
    assert data.command == "position" and dict(data.setup) == UR5E | {
        "servo_gain": 300,
        "servo_lookahead": 0.05,
    }
    wall = {"shape": "half_space", "normal": [1, 0], "offset": -0.3}
    Path("wall.yaml").write_text(
        json.dumps({"start": [0, 0], "goal": [-1, 0], "duration": 2, "obstacles": [wall]})
    )
    for other, cause in (
        (ur.options, "robot.command=position"),
        ((*ur.options, *SERVO), "robot.lookahead=0.05"),
    ):
        code, text = mfcbf("run", "learned/certificate.json", "wall.yaml", *other)
        assert code == 2 and cause in text, text
    began = ur.now()
    code, text = mfcbf("run", "learned/certificate.json", "wall.yaml", *options)
    assert code == 0, text
    motion = ur.motion(until=ur.now() + 0.2)
    q = motion["actual_q"][motion["timestamp"] > began, 4]
    assert 0.27 < q[0] - q.min() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("link_drop", "dropped"),
        ("link_flap", "dropped"),
        ("control_flap", "dropped"),
        ("silence", "froze"),
        ("freeze", "froze"),
        ("stuck_encoders", "error bound"),
        ("protective_stop", "protective stop"),
        ("safeguard_stop", "safeguard stop"),
        ("emergency_stop", "emergency stop"),
        ("slider", "slider moved"),
        ("degrade", "error bound"),
    ],
)
def test_with_servoj_every_fault_ends_at_rest(fault, cause, emulator, mfcbf, servo_certificate):
    ur = emulator(fault=fault, after=0.5)
    Path("mine.py").write_text(STEADY)
    code, text = mfcbf(
        "run",
        servo_certificate,
        *ur.options,
        *SERVO,
        "controller=mine.py:away",
        "scenario.obstacles.circle=null",
    )
    assert code == 4 and cause in text, text
    ur.assert_stopped_for_good(
        ur.time_of("fault") + 0.05 * (fault == "degrade"),
        watch=1.4 if fault == "safeguard_stop" else 1.1,
        within=0.9,
    )
