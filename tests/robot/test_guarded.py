"""The guarded loop on robots that tick in this process."""

import gc
import signal
import subprocess
import sys
import threading
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.certify.certificate import Rehearsal
from mfcbf_jax.robot.drive import move_to, record_trial
from mfcbf_jax.robot.durations import Durations
from mfcbf_jax.robot.interface import JointBox

WALL = mf.half_space([-1.0, 0.0], -0.3)  # safe while the first joint is under 0.3


class Lag:
    """Another make of robot, written against the public interface alone."""

    joints, period, acceleration, speed_scaling, simulated = 2, 0.002, 5.0, None, True

    def __init__(self, ticks_per_command=1, keep=True):
        self.state, self.ramp = mf.State(0.0, np.zeros(2), np.zeros(2)), np.zeros(2)
        self.sent, self.stops, self.ticks_per_command, self.keep = [], 0, ticks_per_command, keep

    def start(self):
        pass

    def read(self):
        return self.state

    def send(self, command):
        if self.keep:
            self.sent.append(command)
        for _ in range(self.ticks_per_command):
            gap = command - self.ramp
            self.ramp = self.ramp + gap * min(1, 0.01 / max(np.abs(gap).max(), 1e-12))
            time, q, velocity = self.state
            self.state = mf.State(
                time + 0.002, q + 0.002 * velocity, velocity + 0.04 * (self.ramp - velocity)
            )

    def stop(self):
        self.stops += 1
        self.state, self.ramp = self.state._replace(velocity=np.zeros(2)), np.zeros(2)


@pytest.fixture
def certificate(make_certificate):
    return make_certificate(joints=(0, 1), lag=0.049)


@pytest.fixture
def fall_back(make_certificate):
    """With no response, so that the filter runs in place of the guard."""
    with pytest.warns(match="has no response"):
        yield make_certificate(joints=(0, 1))


def forward(t, q):
    return [0.4, 0.1]


def test_a_controller_slides_along_a_wall_and_the_log_has_every_tick(certificate, table, tmp_path):
    robot = Lag()
    result = mf.run_guarded(robot, forward, certificate, [WALL], 4, log=tmp_path / "log.csv")
    log = table(tmp_path / "log.csv")
    assert result["guard"] and 0.28 < robot.state.q[0] < 0.3 and robot.stops == 1
    assert robot.state.q[1] == pytest.approx(0.4, abs=0.02)
    assert result["min_h"] == log["h_min"].min() == pytest.approx(0.3 - log["actual_q_0"].max())
    assert result["ticks"] == 2000 and np.array_equal(log["cmd_qd"], robot.sent)
    with pytest.raises(mf.InputError, match="Cannot start the log"):
        mf.run_guarded(Lag(), forward, certificate, [WALL], 1, log=tmp_path / "log.csv")
    assert len(table(tmp_path / "log.csv")["timestamp"]) == 2000


@pytest.mark.parametrize("rehearsed", [None, 0.25])
def test_no_command_is_faster_than_the_certificate_covers(rehearsed, make_certificate):
    certificate = make_certificate(joints=(0, 1), speed=(0.5, 0.2), lag=0.049)
    if rehearsed:
        counts = {"calibration_trials": 1, "validation": certificate.tube.validation}
        rehearsal = Rehearsal.model_construct(speed=rehearsed, **counts)
        certificate = certificate.model_copy(update={"rehearsal": rehearsal})
    robot, limit = Lag(), np.minimum([0.5, 0.2], rehearsed or 1)
    targets = np.random.default_rng(0).normal(size=(21, 2)) * np.logspace(-1, 6, 21)[:, None]
    barriers = [mf.half_space([-1.0, -3.0], -0.2), mf.sphere([-0.2, 0.0], 0.1)]
    nearly = 1.04 * limit if rehearsed else None
    result = mf.run_guarded(
        robot, lambda t, q: targets[int(2 * t)], certificate, barriers, 10, max_speed=nearly
    )
    assert (np.abs(robot.sent) <= limit).all() and np.abs(robot.sent).max(0) == pytest.approx(limit)
    assert result["slowed_ticks"] > 2500 and result["statuses"]["FILTERED"] > 100
    with pytest.raises(mf.InputError, match="within the certified speeds"):
        mf.run_guarded(Lag(), forward, certificate, barriers, 1, max_speed=1.1 * limit)


@pytest.mark.parametrize(
    ("data", "robot", "cause"),
    [
        ({"joints": (0,)}, {}, r"covers joints \[0\], not \[1\]"),
        ({"joints": (0, 1, 2)}, {}, "the robot has 2"),
        ({"rate_hz": 125}, {}, "rate is 125 Hz"),
        ({"acceleration": 10}, {}, "acceleration setting is 10"),
        ({}, {"acceleration": None}, "the robot's is none"),
        ({}, {"speed_scaling": 0.5}, "slider is at 50%"),
        ({"unit": "m/s"}, {"unit": "rad/s"}, "speeds are in m/s"),
        ({"origin": "controller"}, {}, "target_qd"),
        ({"origin": "unknown"}, {}, "does not say that the commands"),
        ({}, {"simulated": False}, "learned on a simulation"),
        ({}, {"state": mf.State(0, np.array([0.31, 0]), np.zeros(2))}, "start is not safe"),
        ({}, {"state": mf.State(0, np.zeros(2), np.ones(2))}, "starts at rest"),
    ],
)
def test_what_is_not_covered_is_refused_before_any_command(data, robot, cause, make_certificate):
    lag = Lag()
    vars(lag).update(robot)
    with pytest.raises(mf.InputError, match=cause):
        mf.run_guarded(
            lag,
            forward,
            make_certificate(**{"joints": (0, 1), "lag": 0.049} | data),
            [WALL],
            1,
            joints=[0, 1],
        )
    assert not lag.sent


def test_the_papers_design_runs_with_a_warning(make_certificate):
    with pytest.warns(UserWarning, match="NOT SAFE ON EVERY ROBOT"):
        mf.run_guarded(Lag(), forward, make_certificate(joints=(0, 1), design="paper"), [WALL], 0.1)


@pytest.mark.parametrize(
    ("misbehave", "cause"),
    [
        (lambda: [0.1], "must return 2 velocities"),
        (lambda: None, "must return 2 velocities"),
        (lambda: "fast", "must return 2 velocities"),
        (lambda: [np.inf, -np.inf], "NaN or infinity"),
        (lambda: sys.exit(0), "raised SystemExit"),
        (lambda: signal.raise_signal(signal.SIGINT), "Ctrl-C"),
    ],
)
def test_a_bad_answer_is_never_sent(misbehave, cause, certificate):
    robot, handler = Lag(), signal.getsignal(signal.SIGINT)
    with pytest.raises(mf.RobotFault, match=cause):
        mf.run_guarded(
            robot, lambda t, q: forward(t, q) if t < 0.099 else misbehave(), certificate, [WALL], 1
        )
    assert (len(robot.sent), robot.stops) == (50, 1) and signal.getsignal(signal.SIGINT) is handler


def test_a_moving_obstacle_is_dodged_and_one_too_fast_stops_the_run(certificate):
    def wall(speed, wait=0.0):
        return lambda t: [mf.sphere([0.5 - speed * max(t - wait, 0), 0.0], 0.2, [-speed * (t >= wait), 0.0])]

    robot = Lag()
    assert mf.run_guarded(robot, lambda t, q: [0, 0], certificate, wall(0.1), 5)["min_h"] > 0
    assert robot.state.q[0] < -0.2
    with pytest.raises(mf.RobotFault, match="an obstacle is too fast"):
        mf.run_guarded(Lag(), lambda t, q: [0, 0], certificate, wall(0.8, wait=0.5), 5)


def test_the_fall_back_warns_of_an_obstacle_that_is_already_coming(fall_back):
    with pytest.warns(match="coming closer"):
        mf.run_guarded(Lag(), lambda t, q: [0, 0], fall_back, [mf.sphere([0.5, 0.0], 0.2, [-0.8, 0.0])], 0.1)


def test_the_fall_back_keeps_its_margin_and_a_crossing_stops_it(fall_back):
    result = mf.run_guarded(Lag(), forward, fall_back, [WALL], 4)
    assert not result["guard"] and result["min_h"] == pytest.approx(fall_back.margin, abs=0.01)
    with pytest.raises(mf.RobotFault, match="crossed a boundary"):
        mf.run_guarded(Lag(), forward, fall_back.model_copy(update={"alpha": 40, "margin": 0}), [WALL], 3)


def test_the_robots_own_stop_is_the_default_and_can_be_overridden(certificate):
    def ticks_at_full_speed(own, **given):
        vars(robot := Lag()).update(own)
        mf.run_guarded(robot, lambda t, q: [0.4, 0], certificate, [WALL], 1, hold=0.05, **given)
        return sum(command[0] > 0.39 for command in robot.sent)

    gentle, brisk = {"braking": 1.0, "braking_delay": 0.05}, {"braking": 5.0, "braking_delay": 0.0}
    # From 0.4 rad/s the gentle stop is 0.084 rad longer, which is 105 ticks at that speed.
    assert ticks_at_full_speed(gentle) == ticks_at_full_speed({}, **gentle)
    assert ticks_at_full_speed(gentle, **brisk) >= ticks_at_full_speed(gentle) + 100


def test_a_fault_names_the_joint(certificate):
    robot = Lag()

    def pushed(t, q):
        robot.state = robot.state._replace(q=robot.state.q + np.array([0, 0.05 * (t > 0.1)]))
        return [0, 0]

    with pytest.raises(mf.RobotFault, match=r"left the certified error bound.*[Jj]oint 1"):
        mf.run_guarded(robot, pushed, certificate, [WALL], 1)
    assert robot.stops == 1


def test_a_loop_that_is_always_late_stops(certificate):
    assert mf.run_guarded(Lag(ticks_per_command=3), forward, certificate, [WALL], 3)["fault"] is None
    with pytest.raises(mf.RobotFault, match="ran at 25 Hz"):
        mf.run_guarded(Lag(ticks_per_command=20), forward, certificate, [WALL], 3)


def test_nothing_compiles_or_prints_once_the_robot_moves(certificate, caplog, capfd):
    robot, before = Lag(), []
    policy = jax.jit(lambda t, q: 0.3 * jnp.sin(t + q))

    def controller(t, q):
        if len(robot.sent) == 1:
            before.append((len(caplog.records), capfd.readouterr()))
        return policy(t, q)

    with jax.log_compiles():
        mf.run_guarded(robot, controller, certificate, lambda t: [mf.sphere([1.0, t], 0.1, [0.0, 1.0])], 1)
    assert len(caplog.records) == before[0][0] > 0 and capfd.readouterr() == ("", "")


def test_memory_stays_flat(certificate, tmp_path):
    used = {}

    def controller(t, q):
        if (second := int(t)) in (1, 6) and second not in used:
            gc.collect()
            tracemalloc.start()
            used[second] = tracemalloc.get_traced_memory()[0]
        return 0.3 * np.sin([t, 2 * t])

    try:
        mf.run_guarded(Lag(keep=False), controller, certificate, [WALL], 6.1, log=tmp_path / "log.csv")
    finally:
        tracemalloc.stop()
    assert used[6] - used[1] < 2500 * 8, "less than one number for each tick"


def test_a_run_works_outside_the_main_thread(certificate):
    results = []
    thread = threading.Thread(
        target=lambda: results.append(mf.run_guarded(Lag(), forward, certificate, [WALL], 0.1))
    )
    thread.start()
    thread.join(60)
    assert results[0]["ticks"] == 50


def test_a_control_process_loads_no_learner_plotting_or_config():
    heavy = "{'flax', 'optax', 'matplotlib', 'hydra', 'omegaconf', 'polars', 'rtde_control'}"
    code = "import sys; from mfcbf_jax import run_guarded, URRobot, load_certificate\n"
    code += f"print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_trials_end_when_told_and_at_the_box():
    def finishes(t, q):
        if t > 0.099:
            raise StopIteration
        return [0.2]

    robot = Lag()
    trial = record_trial(robot, finishes, 1, joints=[1])
    assert trial.fault is None and trial.command.shape == (50, 1) and not np.array(robot.sent)[:, 0].any()
    trial = record_trial(robot, forward, 5, box=JointBox(np.full(2, -0.1), np.full(2, 0.1)))
    assert "Joint 0 left the agreed box" in str(trial.fault) and robot.state.q[0] < 0.101


def test_move_to_goes_straight_and_within_its_speed():
    robot = Lag()
    move_to(robot, np.array([0.6, -0.3]), 0.4)
    sent = np.array(robot.sent)
    assert robot.state.q == pytest.approx([0.6, -0.3], abs=0.005) and np.abs(sent).max() <= 0.4
    assert sent[:, 0] == pytest.approx(-2 * sent[:, 1])


def test_percentiles_agree_with_numpy():
    samples, durations = np.random.default_rng(0).lognormal(-6, 1, 20_000), Durations()
    for sample in samples:
        durations.add(sample)
    expected = 1e3 * np.percentile(samples, [50, 99, 99.9, 100], method="inverted_cdf")
    assert list(durations.milliseconds().values()) == pytest.approx(expected, rel=0.003)
