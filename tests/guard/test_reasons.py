"""`info.closest` and `info.reason`, and the faults that they name."""

import pickle

import jax
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.guard.compiled import Guard


def walls(distance, name=("shelf", "floor")):
    return mf.half_space([[-1, 0], [0, 1]], [-distance, -0.05], name=name)


@pytest.fixture
def guard(certified):
    return mf.make_guard(certified("twin"), walls(0.3))


def test_it_names_what_holds_the_robot_back_though_another_is_closer(guard, drive, caplog):
    assert "Ramped" in guard([0, 0], [0.9, 0])[1].reason
    run = drive(guard, "twin", [0.9, 0], 0.38)
    _, info = guard(run.q[-1], [0.9, 0], time=0.38)
    h_min, status, _, _ = info
    with jax.log_compiles():
        assert (h_min, status, info.closest) == (0.05, mf.Status.FILTERED, "floor") and "shelf" in info.reason
    assert not caplog.records and pickle.loads(pickle.dumps(info)).reason == info.reason


def test_it_names_the_speed_limit_and_has_nothing_to_say_when_the_command_passes(guard, drive):
    for wanted, words in (([-2, 0], "top speed of joint 0"), ([-0.5, 0], "")):
        q = drive(guard, "twin", wanted, 0.4).q[-1]
        reason = guard(q, wanted, time=0.4)[1].reason
        assert words in reason and bool(words) == bool(reason)


def test_names_follow_the_barriers_of_each_call_and_are_read_later(guard):
    q = np.array([0.29, 0])
    infos = [guard(q, [0, 0], walls(0.3, name))[1] for name in (("<a>", "b"), "wall", None)]
    q[:] = 0
    assert [info.closest for info in infos] == ["<a>", "wall 0", "half-space 0"]
    for name in (["a", "b", "c"], 3, [1, 2]):
        with pytest.raises(mf.InputError, match="name must be"):
            walls(1, name)


def test_the_joint_that_left_its_bound_is_named_until_the_reset(guard):
    for q in ([0, 0], [0, 1e-5], [0, 0.02], [np.nan, 0], [0, 0]):
        _, info = guard(q, [0, 0])
    assert info.status == mf.Status.OFF_TRACK and "Joint 1" in info.reason and "0.02 above" in info.reason
    guard.reset()
    assert guard([0, 0], [0, 0])[1].reason == ""


def test_an_arm_names_its_link_and_the_obstacle():
    arm = mf.ur_arm("ur5e").with_capsule("left finger", [0, 0, 0], [0, 0, 0.2], 0.01)
    q = np.radians([0, -90, 90, -90, -90, 0])
    height = arm.flange_pose(q)[2, 3] - 0.215
    table = mf.box(arm.flange_pose(q)[:3, 3] * [1, 1, 0], [0.2, 0.2, 2 * height], name="table")
    h, names = mf.arm_clearance(arm, [mf.sphere([2, 2, 2], 0.1), table]).named_values(q)
    assert len(h) == len(names) and names[h.argmin()] == "left finger to table"
    assert h.min() == pytest.approx(0.005)


@pytest.mark.parametrize("clock", [lambda t: t // 0.005 * 0.005, lambda t: 1.7e9 + t])
def test_a_coarse_clock_and_repeated_readings_are_ridden_out(clock, certified, drive):
    class Link:
        guard = mf.make_guard(certified("twin"), walls(0.3))
        reset, last = guard.reset, (None, None)

        def __call__(self, q, wanted, barriers, time):
            self.last = self.last if clock(time) == self.last[1] else (q, clock(time))
            return self.guard(self.last[0], wanted, time=self.last[1])

    run = drive(Link(), "twin", [0.9, 0], 1.5)
    assert 0.295 < run.q[:, 0].max() < 0.3 and run.status.max() == mf.Status.FILTERED


def test_a_reading_that_freezes_near_a_wall_does_not_let_the_robot_creep_through(certified, drive):
    class Link:
        guard = mf.make_guard(certified("twin"), walls(0.01))
        reset = guard.reset

        def __call__(self, q, wanted, barriers, time):
            return self.guard([0, 0], wanted, time=time)

    assert drive(Link(), "twin", [0.02, 0], 3).q[:, 0].max() < 0.01


def test_a_single_precision_clock_at_epoch_time_is_refused(guard):
    with pytest.raises(mf.InputError, match="cannot count ticks"):
        guard([0, 0], [0, 0], time=np.float32(1.7e9))
    assert guard([0, 0], [0, 0], time=np.float32(3))[1].status == mf.Status.PASSED


@pytest.mark.parametrize(("periods", "status"), [(2, mf.Status.FILTERED), (4, mf.Status.LATE)])
def test_a_position_guard_that_is_called_too_seldom_says_so(periods, status, made_up):
    guard = Guard(made_up(0, positions=True).model, (walls(9),))
    with pytest.raises(mf.InputError, match="no target is known"):
        guard([np.nan, 0], [1, 0])
    guard.reset(u := np.zeros(2))
    with pytest.warns(UserWarning, match="too seldom"):
        for tick in range(7):
            u, info = guard(u / 2, [1, 0], time=0.02 * periods * tick)
    assert info.status == status and "too seldom" in info.reason


def test_after_a_dead_computer_the_robots_own_gentle_stop_keeps_it_clear(certified, drive):
    """From every tick of an approach: the last command stands for 0.1 s, and then falls at 2 rad/s²."""

    def furthest(**stop):
        run = drive(mf.make_guard(certified("lag"), walls(1), hold=0.1, **stop), "lag", [1, 0], 2)
        lagging, u = np.gradient(run.q[:, 0], 0.002) * 0.05, run.u[:, 0]
        return (run.q[:, 0] + lagging + 0.13 * u + u**2 / (2 * 2)).max()

    assert 0.99 < furthest(braking=2, braking_delay=0.03) < 1 < furthest()
    for options in ({"braking": 0}, {"braking": np.nan}, {"braking_delay": -1}):
        with pytest.raises(mf.InputError, match="braking"):
            mf.guard_model(certified("lag"), **options)
