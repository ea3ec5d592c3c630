"""The guard through the real client, on an emulated arm that fails."""

import json
from pathlib import Path

import jax
import pytest

import mfcbf_jax as mf
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_steps

WALL = {"shape": "half_space", "normal": [1, 0], "offset": -0.75}


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """Of the emulator's lag, and of a link that is a few ticks late."""
    loop, path = (
        make_loop(2, lag=0.019, acceleration=5.0, jitter=0.006),
        tmp_path_factory.mktemp("ur") / "certificate.json",
    )
    mf.save_certificate(
        mf.learn_certificate(record_steps(loop, jax.random.key(0)), mf.Settings(learner=None)), path
    )
    return path


def run(mfcbf, ur, certificate):
    scenario = {"start": [0, 0], "goal": [-5, 0], "duration": 5, "obstacles": {"wall": WALL}}
    Path("wall.yaml").write_text(json.dumps(scenario))
    return mfcbf("run", certificate, "wall.yaml", *ur.options, "out=run")


@pytest.mark.slow
@pytest.mark.parametrize("after", [0.36, 0.6])
def test_the_arm_stays_clear_when_the_link_goes_silent_on_the_way_to_a_wall(
    after, emulator, mfcbf, certificate
):
    ur = emulator(fault="silence", after=after)
    code, text = run(mfcbf, ur, certificate)
    assert code == 4 and "stand for 0.3 s" in text and "readings froze" in text, text
    struck = ur.time_of("fault")
    motion = ur.motion(until=struck + 1)
    assert motion["actual_qd"][motion["timestamp"] <= struck][-1, 0] < (-0.95 if after < 0.5 else -0.4)
    assert 0 < motion["actual_q"][:, 0].min() - 0.25 < 0.2


def test_an_arm_that_slows_down_is_stopped(emulator, mfcbf, certificate, table):
    ur = emulator(fault="degrade", after=0.3)
    code, text = run(mfcbf, ur, certificate)
    assert code == 4 and "left the certified error bound" in text, text
    assert 0 < table(Path("run/log.csv"))["timestamp"][-1] - ur.time_of("fault") < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("model", "braking"), [("ur5e", 6.28), ("ur10e", 4.19)])
def test_a_dead_computer_leaves_the_arm_clear_though_it_brakes_gently(
    model, braking, emulator, make_certificate
):
    """Our ramp is 20 rad/s², and nothing more gets through from just after the guard has begun to slow."""
    steep = make_certificate(joints=(0,), lag=0.019, speed=(1.0,), acceleration=20)
    response = steep.response.model_copy(update={"acceleration": (20,), "limit": (20,)})
    steep, ur = (
        steep.model_copy(update={"response": response}),
        emulator(fault="silence", after=0.45, model=model),
    )
    with mf.URRobot(ur.host, acceleration=20, watchdog=0.3) as robot:
        assert (robot.braking, robot.braking_delay) == pytest.approx((braking, 0.024), abs=0.01)
        with pytest.raises(mf.RobotFault, match="readings froze"), pytest.warns(match="which robot"):
            mf.run_guarded(robot, lambda t, q: [-1.0], steep, mf.half_space([1.0], 0.1), 3)
    ur.assert_stopped_for_good(struck := ur.time_of("fault"), within=0.8)
    motion = ur.motion()
    assert (
        "stopped by the watchdog" in ur.events()
        and motion["actual_qd_0"][motion["timestamp"] <= struck][-1] < -0.8
    )
    assert 0 < motion["actual_q_0"].min() - 0.1 < 0.1
