"""Faults through the real ur_rtde client, judged by what the emulated arm did on the controller's clock."""

import json
import os
import signal
import socket
import time
from pathlib import Path

import numpy as np
import pytest

from mfcbf_jax import RobotFault, URRobot

CONTROLLERS = """
import os, signal, time
from pathlib import Path

def steady(t, q):
    return [-0.4, 0.0]

def after_a_while(misbehave):
    return lambda t, q: steady(t, q) if t < 0.4 else misbehave()

def signal_the_client(number):
    children = Path(f"/proc/self/task/{os.getpid()}/children").read_text().split()
    for child in children:
        if b"client.py" in Path(f"/proc/{child}/cmdline").read_bytes():
            os.kill(int(child), number)
    return steady(0, 0)

def swallow_errors():
    for _ in range(600):
        try:
            time.sleep(0.1)
        except Exception:
            pass

raises = after_a_while(lambda: 1 / 0)
nan = after_a_while(lambda: [float("nan"), 0.0])
hangs = after_a_while(swallow_errors)
client_crashes = after_a_while(lambda: signal_the_client(signal.SIGSEGV))
client_hangs = after_a_while(lambda: signal_the_client(signal.SIGSTOP))
"""


def within_ten_seconds(mfcbf, words):
    """No time-out may be longer. Time spent computing is left out, since that depends on the machine."""
    began = time.monotonic() - time.process_time()
    outcome = mfcbf(*words)
    assert time.monotonic() - time.process_time() - began < 10
    return outcome


@pytest.fixture
def run_words(certificate_file, tmp_path):
    (tmp_path / "mine.py").write_text(CONTROLLERS)
    certificate = certificate_file(lag=0.019)
    return lambda ur, name: (
        "run",
        certificate,
        *ur.options,
        f"controller=mine.py:{name}",
        "seconds=30",
        "out=run",
    )


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("link_drop", "link to the robot dropped"),
        ("link_flap", "link to the robot dropped"),
        ("control_flap", "link to the robot dropped"),
        ("silence", "readings froze"),
        ("freeze", "readings froze"),
        ("stuck_encoders", "left the certified error bound"),
        ("protective_stop", "protective stop"),
        ("safeguard_stop", "safeguard stop"),
        ("emergency_stop", "emergency stop"),
        ("slider", "slider moved from 100% to 50%"),
        ("limiter", "scales the speed to 50%"),
        ("reduced_mode", "reduced mode"),
        ("degrade", "left the certified error bound"),
    ],
)
def test_a_fault_of_the_robot_stops_the_run(fault, cause, emulator, mfcbf, run_words, table, tmp_path):
    ur = emulator(fault=fault, after=0.4)
    code, text = mfcbf(*run_words(ur, "steady"))
    assert (code, cause in text) == (4, True), text
    struck = ur.time_of("fault")
    ur.assert_stopped_for_good(struck, watch=1.4 if fault == "safeguard_stop" else 0.8)
    assert ur.events().count("program started") == 1
    assert "program stopped" in ur.events()
    log = table(tmp_path / "run" / "log.csv")
    assert log["timestamp"][0] < struck - 0.3 and log["timestamp"][-1] > struck - 0.3
    result = json.loads((tmp_path / "run" / "result.json").read_text())
    assert result["guard"] and cause in result["fault"] and result["ticks"] == len(log["timestamp"])


@pytest.mark.parametrize(
    ("fault", "cause"), [("stuck_encoders", "readings froze"), ("degrade", "left the certified tube")]
)
def test_the_fall_back_to_the_filter_notices_what_the_guard_would(
    fault, cause, emulator, mfcbf, run_words, certificate_file
):
    ur = emulator(fault=fault, after=0.4)
    code, text = mfcbf("run", certificate_file(), *run_words(ur, "steady")[2:])
    assert code == 4 and cause in text and "has no response" in text, text
    ur.assert_stopped_for_good(ur.time_of("fault"), watch=0.8)


@pytest.mark.parametrize(
    ("controller", "cause"),
    [
        ("raises", "controller raised ZeroDivisionError"),
        ("nan", "controller returned NaN"),
        ("hangs", "controller hung"),
        ("client_crashes", "client crashed (Segmentation fault)"),
        ("client_hangs", "client hung"),
    ],
)
def test_a_fault_on_this_host_stops_the_run(controller, cause, emulator, mfcbf, run_words, table, tmp_path):
    if "client" in controller and not Path(f"/proc/self/task/{os.getpid()}/children").exists():
        pytest.skip("this kernel does not list a process's children")
    ur = emulator()
    code, text = mfcbf(*run_words(ur, controller))
    assert (code, cause in text) == (4, True), text
    times = table(tmp_path / "run" / "log.csv")["timestamp"]
    assert times[-1] - times[0] > 0.1
    ur.assert_stopped_for_good(times[-1])


@pytest.mark.parametrize(("name", "cause"), [("SIGINT", "Ctrl-C"), ("SIGTERM", "SIGTERM"), ("SIGKILL", None)])
def test_a_signal_stops_the_run(name, cause, emulator, spawn, run_words, table, wait_for, tmp_path):
    ur = emulator()
    process, log = spawn(*run_words(ur, "steady")), tmp_path / "run" / "log.csv"
    wait_for(lambda: process.poll() or (log.exists() and log.read_text().count("\n") > 150), "the run")
    assert process.poll() is None, process.output.read_text()
    logged = len(table(log)["timestamp"])
    sent = ur.now()  # never later than the signal
    os.killpg(process.pid, getattr(signal, name))
    code, text = process.wait(60), process.output.read_text()
    assert code == (4 if cause else -signal.SIGKILL) and (cause or "") in text and "Traceback" not in text, (
        text
    )
    ur.time_of("program stopped by the client")
    times = table(log)["timestamp"]
    assert len(times) >= logged and log.read_text().endswith("\n")
    assert times[-1] > sent - 0.3, "the log goes on until the signal"
    ur.assert_stopped_for_good(sent)


def test_an_interrupted_recording_keeps_its_finished_trials(emulator, mfcbf, table, tmp_path):
    ur = emulator(fault="protective_stop", after=2.2)
    code, text = mfcbf("collect", *ur.options, "joints=[3,5]", "out=steps")
    assert code == 4 and "protective stop" in text and "1 finished trial" in text, text
    log = table(tmp_path / "steps" / "log.csv")
    assert set(log["trial"]) == {0} and np.ptp(log["timestamp"]) > 1.3
    assert np.ptp(ur.motion()["actual_q"][:, [0, 1, 2, 4]], axis=0).max() < 2e-3


@pytest.mark.parametrize(
    ("option", "status", "causes"),
    [
        ({"fault": "remote_off"}, 4, ["Remote control is off"]),
        (
            {"fault": "registers_in_use"},
            4,
            ["registers are already in use", "fieldbus", "another RTDE client"],
        ),
        ({"slider": 0.5}, 2, ["slider is at 50%"]),
    ],
)
def test_a_robot_that_is_not_ready_is_not_moved(option, status, causes, emulator, mfcbf, run_words):
    ur = emulator(**option)
    for words in (("collect", *ur.options), run_words(ur, "steady")):
        code, text = within_ten_seconds(mfcbf, words)
        assert code == status and all(cause in text for cause in causes), text
    assert "program started" not in ur.events()


def test_an_address_without_a_robot_is_named(host, mfcbf):
    pytest.importorskip("rtde_control")
    words = ("collect", "robot=ur", f"robot.host={host}", "yes=true")
    code, text = within_ten_seconds(mfcbf, words)
    assert code == 4 and f"No robot answers at {host}" in text
    with socket.create_server((host, 30004)):
        code, text = within_ten_seconds(mfcbf, words)
    assert code == 4 and "No robot answers" in text and "timed out" in text


def test_a_connection_refuses_what_is_unsafe_and_never_resumes(emulator):
    ur = emulator()
    with URRobot(ur.host, watchdog=0.3) as robot:
        robot.start()
        with URRobot(ur.host) as second, pytest.raises(RobotFault, match="another RTDE client"):
            second.start()
        robot.read()
        robot.send(np.full(6, 100.0))
        for call in (robot.read, robot.stop, lambda: robot.send(np.full(6, 0.1))):
            with pytest.raises(RobotFault, match="beyond the arm's"):
                call()
    with URRobot(ur.host) as robot, pytest.raises(RobotFault, match="before `start`"):
        robot.send(np.full(6, 0.1))
        robot.read()
    assert "first motion" not in ur.events()
