"""Guarded runs of a servo that meets something. The servo shares no code with the project."""

import json
import signal

import numpy as np
import pytest

import mfcbf_jax as mf

PERIOD, STOP = 0.02, 0.3
WALL = mf.half_space([0.0, 1.0], -9.0)


class Servo:
    """Two ticks late, and then a lag. Joint 0 cannot pass `stop`."""

    joints, period, acceleration, speed_scaling, simulated, command = 2, PERIOD, None, None, True, "position"

    def __init__(self, stop=np.inf, q=(0.0, 0.0), wraps=False):
        self.end_stop, self.q, self.wraps = stop, np.array(q), wraps
        self.sent, self.path, self.stops = [self.q] * 3, [self.q] * 3, 0

    @property
    def target(self):
        return self.sent[-1]

    def start(self):
        pass

    def read(self):
        q = (self.q + np.pi) % (2 * np.pi) - np.pi if self.wraps else self.q
        return mf.State(PERIOD * len(self.sent), q.round(4), (self.q - self.path[-2]) / PERIOD)

    def send(self, target):
        self.sent.append(np.array(target))
        self.q = np.minimum(self.q + 0.5 * (self.sent[-3] - self.q), [self.end_stop, np.inf])
        self.path.append(self.q)

    def stop(self):
        self.stops += 1

    def pressing(self):
        """By how much the target leads joint 0, at each tick since that met its stop."""
        return np.array(self.sent)[np.array(self.path)[:, 0] == self.end_stop, 0] - self.end_stop


@pytest.fixture(scope="module")
def certificate():
    random, rows = np.random.default_rng(0), []
    for trial in range(12):
        servo = Servo()
        for speed in np.repeat([[0, 0], *random.uniform(-1.2, 1.2, (3, 2)).clip(-1, 1), [0, 0]], 20, axis=0):
            rows.append((trial, servo.target + PERIOD * speed, servo.read().q))
            servo.send(rows[-1][1])
    trial, target, position = map(np.array, zip(*rows, strict=True))
    log = mf.log_from_positions(PERIOD * np.arange(len(rows)), target, position, trial=trial)
    return mf.learn_certificate(log, mf.Settings(learner=None))


def onwards(t, q):
    return [0.8 * t, 0.0]


@pytest.mark.parametrize("seconds", [9, 0.6])
def test_a_jam_is_relieved_before_the_run_ends_even_at_its_last_moment(seconds, certificate, table, tmp_path):
    robot, asked = Servo(STOP), []
    with pytest.raises(mf.RobotFault, match=r"left the certified error bound.*Joint 0") as raised:
        mf.run_guarded(
            robot,
            lambda t, q: asked.append(t) or onwards(t, q),
            certificate,
            WALL,
            seconds,
            log=tmp_path / "log.csv",
        )
    pressing, log = robot.pressing(), table(tmp_path / "log.csv")
    assert pressing.max() > 0.05 and np.abs(pressing[round(0.3 / PERIOD) :]).max() < 0.005
    tripped = np.argmax(log["filter_status"] == mf.Status.OFF_TRACK)
    assert len(asked) == tripped + 1, "the controller is not asked again"
    assert len(log["timestamp"]) == len(robot.sent) - 3 <= tripped + 1 + 1 / PERIOD
    assert robot.stops == 1 and "cut short" not in str(raised.value)


@pytest.mark.parametrize("cause", ["Ctrl-C", "The cable"])
def test_another_fault_ends_the_relief_at_once_and_both_are_named(cause, certificate):
    class Failing(Servo):
        def send(self, target):
            if target[0] < self.target[0]:
                if cause != "Ctrl-C":
                    raise mf.RobotFault(cause)
                signal.raise_signal(signal.SIGINT)
            super().send(target)

    robot = Failing(STOP)
    with pytest.raises(mf.RobotFault, match=f"left the certified error bound.*may still press.*{cause}"):
        mf.run_guarded(robot, onwards, certificate, WALL, 9)
    assert (np.diff(robot.pressing()) < 0).sum() <= 1 and robot.stops == 1


def test_a_push_across_a_boundary_is_reported_and_the_target_does_not_follow_it(certificate):
    robot = Servo(STOP)

    def barriers(t):
        robot.end_stop = -0.01 if t > 0.1 else STOP
        return mf.half_space([1.0, 0.0], -0.008)

    with pytest.raises(mf.RobotFault, match="crossed a boundary"):
        mf.run_guarded(robot, onwards, certificate, barriers, 9)
    assert np.min(robot.sent, axis=0)[0] > -0.008 and len(robot.sent) < 1.3 / PERIOD


@pytest.mark.slow
def test_with_contact_a_blocked_joint_is_no_fault_and_its_target_waits(certificate):
    robot = Servo(STOP)
    result = mf.run_guarded(robot, onwards, certificate, WALL, 2, contact=True, lead=0.03)
    assert result["ticks"] == 2 / PERIOD
    assert robot.pressing()[round(0.3 / PERIOD) :] == pytest.approx(0.03, abs=0.005)


def test_an_endless_joint_goes_on_through_the_seam(certificate):
    def turned(**options):
        robot = Servo(q=(3.0, 0.0), wraps=True)
        mf.run_guarded(robot, lambda t, q: q + np.array([0.04, 0]), certificate, WALL, 1.5, **options)
        return robot.q[0]

    assert turned(endless=[0]) > 3.5
    with pytest.raises(mf.RobotFault, match="wraps"):
        turned()


@pytest.mark.slow
def test_the_command_takes_the_same_options(certificate, mfcbf, tmp_path):
    mf.save_certificate(certificate, tmp_path / "servo.json")
    servo = "robot=servo", f"robot.period={PERIOD}", "robot.speed_limit=0.02", "seconds=1"
    code, text = mfcbf("run", "servo.json", *servo, "out=jammed")
    assert code == 4 and "left the certified error bound" in text
    code, text = mfcbf(
        "run", "servo.json", *servo, "contact=[0.01,0.02]", "lead=0.03", "endless=[1]", "out=held"
    )
    assert code == 0 and "Contact is allowed" in text
    assert json.loads((tmp_path / "held" / "result.json").read_text())["fault"] is None
    for words, cause in (
        (["contact=maybe"], "contact"),
        (["contact=null"], "contact"),
        (["lead=0.1"], "lead needs contact"),
        (["endless=[2]"], "endless must list"),
        (["endless=1"], "endless must list"),
        (["contact=true", "guard=false"], "need the guard"),
    ):
        code, text = mfcbf("run", "servo.json", *servo, *words, "out=refused")
        assert code == 2 and cause in " ".join(text.split()), words
