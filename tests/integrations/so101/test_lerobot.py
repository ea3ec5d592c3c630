"""LeRobot's own commands and SO-101 driver, in real time against a simulated bus: `make test-lerobot`."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import mfcbf_jax as mf

pytest.importorskip("lerobot", reason="make test-lerobot runs these")

from lerobot.robots.so_follower import SO101Follower, SO101FollowerConfig

from mfcbf_jax.integrations.lerobot import GuardedFollower, GuardOptions
from mfcbf_jax.integrations.lerobot._angles import Angles

START = np.array([0, -0.3, 0.1, 0.5, 0, 0.3])
GUARDED = (
    "--robot.discover_packages_path=mfcbf_jax.integrations.lerobot",
    "--robot.type=guarded_so101_follower",
    "--robot.guard.simulated=true",
)
PLAIN = ("--robot.type=so101_follower",)
GUARD = (*GUARDED, "--robot.guard.certificate=learned/certificate.json", "--robot.guard.scene=scene.yaml")
DATA = ("--dataset.repo_id=local/test", "--play_sounds=false")


def wandering(seed, seconds, reach=1.0):
    """A hand on the leader: from pose to pose above the table, with pauses."""
    random = np.random.default_rng(seed)
    times = np.cumsum([0, 1, *random.uniform(0.5, 1.1, 2 * seconds)])
    poses = START + reach * random.uniform(-1, 1, (len(times), 6)) * [0.6, 0.35, 0.35, 0.5, 0.7, 0.2]
    poses[:2], poses[4::4] = START, poses[3:-1:4]
    return PchipInterpolator(times, poses)


def diving(t):
    return START + np.interp(t, [1, 2.5], [0, 1]) * np.array([0.3, 1.3, 0, 0, 0, 0.3])


@pytest.fixture(scope="module")
def command(home):
    def run(*words, port=None):
        offline = {
            "HF_HUB_OFFLINE": "1",
            "HF_HOME": str(home / "hub"),
            "PYTHONPATH": str(Path(__file__).parent),
        }
        robot = [f"--robot.port={port}", "--robot.id=arm", f"--robot.calibration_dir={home}"] * bool(port)
        done = subprocess.run(
            [Path(sys.executable).with_name(words[0]), *words[1:], *robot],
            cwd=home,
            env=os.environ | offline,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stdout[-4000:]
        return done.stdout

    return run


@pytest.fixture(scope="module")
def led(command, follower, scripted, home):
    def run(path, *words):
        with follower(START) as arm, scripted(path) as leader:
            teleop = "type=so101_leader", f"port={leader.port}", "id=arm", f"calibration_dir={home}"
            command(*words, *(f"--teleop.{flag}" for flag in teleop), port=arm.port)
        return arm

    return run


@pytest.fixture(scope="module")
def recorded(led, command):
    """One episode with no certificate: 60 s of free motion, which is then learned from."""
    arm = led(wandering(0, 60), *recording("free", 60), *GUARDED, "--robot.guard.logs=first")
    assert not arm.touched
    return arm


def recording(name, seconds):
    options = f"root={name}", f"episode_time_s={seconds}", "num_episodes=1", "single_task=test", "video=false"
    return "lerobot-record", *DATA, "--dataset.push_to_hub=false", *(f"--dataset.{x}" for x in options)


@pytest.fixture(scope="module")
def learned(recorded, command, home):
    command("mfcbf", "learn", *home.glob("first/*.csv"), "out=learned")
    return {"certificate": home / "learned/certificate.json", "scene": home / "scene.yaml"}


@pytest.fixture(scope="module")
def replayed(command, follower, learned):
    def run(name, flags):
        with follower(START) as arm:
            said = command(
                "lerobot-replay",
                *DATA,
                f"--dataset.root={name}",
                "--dataset.episode=0",
                *flags,
                port=arm.port,
            )
        assert "OFF_TRACK" not in said
        return arm

    return run


def column(arm, k):
    return np.array([row[k] for row in arm.rows])


def test_the_log_holds_what_the_bus_was_sent(recorded, home):
    log = mf.read_log(*home.glob("first/*.csv"))
    assert log.simulated and log.period == pytest.approx(1 / 30, rel=0.05)
    np.testing.assert_allclose(log.target, column(recorded, 0)[log.row, :5], atol=0.003)  # two counts


def test_a_replayed_dive_hits_the_table_unless_it_is_guarded(led, replayed):
    led(diving, *recording("dive", 5), *PLAIN)
    plain, guarded = replayed("dive", PLAIN), replayed("dive", GUARD)
    print(f"The tip ends {1000 * column(guarded, 2)[-1, 2]:.0f} mm up.")
    assert plain.touched and not guarded.touched
    assert column(guarded, 2)[-1, 2] < 0.06  # It does go down,
    assert column(guarded, 0)[-1, 5] == column(plain, 0)[-1, 5]  # and the gripper is the user's.
    touching = replayed("dive", (*GUARD, "--robot.guard.contact=true"))
    print(f"With contact, it ends {1000 * column(touching, 2)[-1, 2]:.0f} mm up.")
    assert not touching.touched


def test_a_free_episode_keeps_to_its_path(led, replayed):
    led(wandering(1, 12), *recording("other", 12), *PLAIN)
    plain, guarded = (column(replayed("other", flags), 2) for flags in (PLAIN, GUARD))
    ticks = min(len(plain), len(guarded))
    apart = np.linalg.norm(plain[-ticks:] - guarded[-ticks:], axis=1)
    print(
        f"The tips are a median of {1000 * np.median(apart):.1f} mm apart, at most {1000 * apart.max():.0f}."
    )
    assert ticks > 300 and np.median(apart) < 0.015


def test_teleoperation_at_twice_the_rate_is_thinned_and_guarded(led, learned):
    arm = led(diving, "lerobot-teleoperate", "--fps=60", "--teleop_time_s=5", *GUARD)
    assert not arm.touched and column(arm, 2)[-1, 2] < 0.06 and 110 < len(arm.rows) < 155


def test_a_policys_rollout_is_guarded(command, follower, learned):
    command("python", "-c", "import diving_policy; diving_policy.save('policy')")
    policy = "--env.discover_packages_path=diving_policy", "--policy.path=policy", "--device=cpu"
    with follower(START) as arm:
        command(
            "lerobot-rollout",
            "--strategy.type=base",
            "--duration=5",
            "--play_sounds=false",
            *policy,
            *GUARD,
            port=arm.port,
        )
    assert not arm.touched and column(arm, 2)[:, 2].min() < 0.06


def connected(arm, home, **options):
    config = SO101FollowerConfig(port=arm.port, id="arm", calibration_dir=home)
    return GuardedFollower(config, GuardOptions(logs=home / "logs", simulated=True, **options))


@pytest.mark.filterwarnings("ignore:The guard is called too seldom")
@pytest.mark.parametrize("contact", [True, False])
def test_a_stalled_joint_is_relieved(follower, home, learned, contact):
    options = {"contact": True, "lead": 3} if contact else {}
    with follower(START) as arm, connected(arm, home, **options, **learned) as robot:
        arm.stop[0, 1], action = 0.2, robot.get_observation()
        for tick in range(120):
            robot.send_action(action | {"shoulder_pan.pos": min(tick, 60)})
            time.sleep(1 / 30)
        status = robot.info.status
    goal, angles, _ = arm.rows[-1]
    print(f"contact={contact}: the target leads the stalled joint by {np.degrees(goal[0] - angles[0]):.1f}°.")
    assert angles[0] == pytest.approx(0.2, abs=0.03) and (status == mf.Status.OFF_TRACK) != contact
    assert abs(goal[0] - angles[0]) < np.radians(3.5 if contact else 1)  # It stalls from 9°.


def test_a_slow_loop_is_refused_before_any_motion(follower, home, learned):
    refused = pytest.raises(mf.InputError, match=r"Its rate is \S+ Hz, and the robot's")
    with follower(START) as arm, connected(arm, home, **learned) as robot, refused:
        for _ in range(20):
            robot.send_action(robot.get_observation())
            time.sleep(0.1)
    assert not arm.rows


def test_a_clipping_follower_is_refused(home):
    config = SO101FollowerConfig(port="none", calibration_dir=home, max_relative_target=5.0)
    with pytest.raises(mf.InputError, match="max_relative_target"):
        GuardedFollower(config, GuardOptions(certificate=home / "any.json"))


@pytest.mark.parametrize("use_degrees", [True, False])
def test_angles_are_the_encoders_in_either_unit(scripted, home, use_degrees):
    true, options = np.array([0.4, -0.9, 1.2, -0.3, 2.0, 0]), GuardOptions()
    options.signs, options.offsets = {"elbow_flex": -1}, {"wrist_flex": 90}
    with (
        scripted(lambda _: true) as bus,
        SO101Follower(
            SO101FollowerConfig(bus.port, use_degrees=use_degrees, id="arm", calibration_dir=home)
        ) as arm,
    ):
        angles, observation = Angles(arm, options), arm.get_observation()
        q = angles.read()
    np.testing.assert_allclose(q, [0.4, -0.9, -1.2, np.pi / 2 - 0.3, 2.0], atol=0.002)
    assert angles.action(q) | {"gripper.pos": observation["gripper.pos"]} == pytest.approx(observation)


@pytest.mark.parametrize(
    "options", [{"signs": {"elbow": -1}}, {"signs": {"elbow_flex": 2}}, {"joints": ["elbow_flex"] * 2}]
)
def test_wrong_options_are_refused(home, options):
    arm = SO101Follower(SO101FollowerConfig("none", id="arm", calibration_dir=home))
    with pytest.raises(mf.InputError, match=next(iter(options))):
        Angles(arm, GuardOptions(**options))


def test_the_check_says_how_the_model_moves(command, scripted):
    # The URDF's shoulder_pan turns about an axis that points down.
    with scripted(lambda t: [0.5 * (t > 0.2), 0, 0, 0, 0, 0]) as bus:
        flags = GUARDED[1], "--robot.guard.scene=scene.yaml", "--seconds=3"
        said = command("python", "-m", "mfcbf_jax.integrations.lerobot", *flags, port=bus.port)
    print(said)
    assert "shoulder_pan turned clockwise seen from above, to 29°" in said
    assert "The tip is 391 mm forward" in said
