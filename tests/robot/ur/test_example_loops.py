"""The examples, unmodified, through the real client: on a good link, and on one that fails."""

import signal
from pathlib import Path

import jax
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_steps

EXAMPLES = Path(__file__).parents[3] / "examples"
HOME = [0, -1.57, 1.57, -1.57, -1.57, 0]
GUARDED = ["speedj_loop", "speedl_loop", "servoj_loop"]
TOP_OF_THE_BOX = 0.3


@pytest.fixture(scope="module")
def speed_certificate(tmp_path_factory):
    """Of the emulator's lag, and of a link that is a few ticks late."""
    log = record_steps(make_loop(6, lag=0.019, acceleration=5.0, jitter=0.012), jax.random.key(0), 30, 0.5)
    path = tmp_path_factory.mktemp("speed") / "certificate.json"
    mf.save_certificate(mf.learn_certificate(log, mf.Settings(learner=None)), path)
    return path


@pytest.fixture
def run_example(emulator, spawn, request):
    """Returns the emulator, the exit code and the output."""

    def run(name, **settings):
        certificate = "servo_certificate" if name == "servoj_loop" else "speed_certificate"
        file = request.getfixturevalue(certificate) if name in GUARDED else "log.csv"
        ur = emulator(pose=HOME, **settings)
        process = spawn(ur.host, file, program=(EXAMPLES / f"{name}.py",))
        return ur, process.wait(200), process.output.read_text()

    return run


def flange_path(ur):
    arm = mf.ur_arm("ur5e")
    return np.array([arm.flange_pose(q)[:3, 3] for q in ur.motion(ur.now() + 0.2)["actual_q"][::-10][::-1]])


@pytest.mark.parametrize("name", GUARDED)
@pytest.mark.slow
def test_the_guard_in_a_users_own_loop(name, run_example):
    assert (EXAMPLES / f"{name}.py").read_text().count("  # guard") <= 5
    ur, code, text = run_example(name)
    flange = flange_path(ur)
    assert code == 0, text
    assert flange[:, 2].min() > TOP_OF_THE_BOX and flange[-1, 2] < 0.37
    assert name != "speedl_loop" or np.ptp(flange[:, :2], axis=0).max() < 0.003


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["freeze", "silence", "link_drop", "link_flap"])
@pytest.mark.parametrize("name", [*GUARDED, "record_own_loop"])
def test_a_dropped_link_ends_the_loop_with_the_arm_at_rest_and_clear(name, fault, run_example):
    """With `freeze` the commands still get through, and with `link_flap` the client reconnects."""
    ur, code, text = run_example(name, fault=fault, after=0.25)
    # Once its sockets are closed, ur_rtde may raise or crash before the loop can look.
    assert code != 0 and (fault.startswith("link") or ("Stopped: " in text and code in (1, -signal.SIGALRM)))
    ur.assert_stopped_for_good(ur.time_of("fault"), watch=1.5, within=1.0)
    if name in GUARDED:
        assert flange_path(ur)[:, 2].min() > TOP_OF_THE_BOX
    else:
        assert np.abs(ur.motion()["actual_q"] - HOME).max() < 0.35


@pytest.mark.slow
def test_a_log_from_a_users_own_loop_gives_its_lag(run_example, tmp_path):
    _, code, text = run_example("record_own_loop")
    assert code == 0, text
    certificate = mf.learn_certificate(log := mf.read_log(tmp_path / "log.csv"))
    assert log.derived and log.acceleration == 5 and log.trial[-1] == 3
    assert 1 < certificate.alpha < 1 / (4 * 0.019)
