"""Servos that stick, jam and touch things. The servo shares no code with the project."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.certify.response._interval import overshoots

PERIOD, COUNT, BAND = 0.02, 2 * np.pi / 4096, 0.03
NORMAL = np.array([0.8, 0.6])


class Sticky:
    """Four ticks late, and it moves only while its target is over BAND away. Joint 0 cannot pass `stop`."""

    def __init__(self, q, stop=np.inf):
        self.q, self.stop, self.queue = np.array(q, float), stop, [np.array(q, float)] * 4

    def read(self):
        return np.rint(self.q / COUNT) * COUNT

    def send(self, target):
        self.queue.append(target)
        gap = self.queue.pop(0) - self.q
        self.q = np.minimum(self.q + 0.6 * (gap - gap.clip(-BAND, BAND)), [self.stop, np.inf])


@cache
def log():
    random, rows = np.random.default_rng(0), []
    for trial in range(20):
        servo, target = Sticky(np.zeros(2)), np.zeros(2)
        for speed in np.repeat([[0, 0], *random.uniform(-1.2, 1.2, (3, 2)).clip(-1, 1), [0, 0]], 30, axis=0):
            target = target + PERIOD * speed
            rows.append((trial, target, servo.read()))
            servo.send(target)
    trial, target, position = map(np.array, zip(*rows, strict=True))
    return mf.log_from_positions(PERIOD * np.arange(len(rows)), target, position, trial=trial)


@cache
def certificate():
    return mf.learn_certificate(log())


def guarded(distance=9.0, **options):
    return mf.make_guard(certificate(), mf.half_space(NORMAL, -distance), **options)


def follow(guard, servo, wanted, seconds, read=Sticky.read):
    """The positions, targets and infos at each tick."""
    rows = []
    for t in np.arange(0, seconds, PERIOD):
        target, info = guard(read(servo), wanted(t))
        servo.send(target)
        rows.append((servo.q, target, info))
    q, targets, infos = zip(*rows, strict=True)
    return np.array(q), np.array(targets), infos


def started(guard, q=(0.0, 0.0), **options):
    guard.reset(np.array(q))
    return Sticky(q, **options)


def test_the_overshoot_is_what_a_plain_search_of_every_window_finds():
    target, q = np.random.default_rng(0).normal(size=(2, 40, 2))
    found = overshoots(SimpleNamespace(target=target, position=q, segment=np.zeros(40)), 3, 3)
    for s in range(3, 37):
        spans = [np.vstack([q[s], target[s - 3 : t]]) for t in range(s + 1, s + 4)]
        beyond = [np.abs(q[t] - q[t].clip(x.min(0), x.max(0))) for t, x in enumerate(spans, s + 1)]
        np.testing.assert_allclose(found[s], np.max(beyond, axis=0))


def test_the_interval_is_far_narrower_than_the_friction():
    interval = certificate().response.interval
    assert max(interval.overshoot) < BAND / 2 and certificate().response.validation.violations == 0


@pytest.mark.parametrize("h", [-0.05, 0.002, 0.02, 0.1])
def test_a_sticky_servo_leaves_a_wall_obliquely_in_good_time(h):
    guard, way = guarded(-0.0), np.array([1.0, -0.9])
    q, _, _ = follow(guard, started(guard, h * NORMAL), lambda t: h * NORMAL + way * min(t / 2, 1), 2.6)
    assert np.abs(q[-1] - h * NORMAL - way).max() < 1.1 * BAND and (q @ NORMAL).min() >= min(h - 1e-9, 0)


@pytest.mark.parametrize("contact", [False, True])
def test_it_rests_near_a_wall_and_comes_away_again(contact):
    guard = guarded(0.5, contact=contact)
    q, _, infos = follow(guard, started(guard), lambda t: [-1, -0.4] if t < 3 else [0.2, -0.6], 5.5)
    assert (
        0 < (q @ NORMAL + 0.5).min() < (0.07 if contact else 0.025)
        and np.abs(q[-1] - [0.2, -0.6]).max() < 0.04
    )
    assert max(info.status for info in infos) == mf.Status.FILTERED


@pytest.mark.parametrize("goal", [[0.5, 0.5], [0.2, -0.6], [0.6, -1.0]])
def test_a_sticky_servo_that_has_pressed_both_joints_towards_a_wall_comes_away(goal):
    guard = guarded(0.5)
    servo = started(guard)
    pressed, targets, _ = follow(guard, servo, lambda t: -NORMAL, 3)
    assert targets[-1] @ NORMAL + 0.5 < -BAND / 2, "the target itself is beyond the wall"
    q, _, _ = follow(guard, servo, lambda t: goal, 1.5)
    assert np.abs(q[-1] - pressed[-1]).max() > 0.1 and (q @ NORMAL + 0.5).min() > 0


def test_a_jam_trips_the_guard_which_relieves_the_target_and_can_recover():
    guard = guarded()
    servo = started(guard, stop=0.4)
    q, targets, infos = follow(guard, servo, lambda t: [0.8 * t, 0.2 * t], 1)
    met, tripped = np.argmax(q[:, 0] == 0.4), np.argmax([x.status == mf.Status.OFF_TRACK for x in infos])
    assert 0 < (tripped - met) * PERIOD <= 0.2 and "Joint 0" in infos[-1].reason and not guard.recover()
    q, later, _ = follow(guard, servo, lambda t: [2, 2], 1)
    pressing = np.append(targets[:, 0], later[:, 0]) - 0.4
    assert pressing.max() > 0.1 and np.abs(pressing[tripped + round(0.3 / PERIOD) :]).max() < BAND
    assert guard.recover() and (guard(servo.read(), later[-1])[0] == later[-1]).all()
    assert np.abs(follow(guard, servo, lambda t: [0, 0], 1.5)[0][-1]).max() < 1.1 * BAND


def test_with_contact_a_blocked_or_pushed_joint_is_no_fault_and_its_target_waits():
    guard = guarded(contact=True, lead=0.06)
    servo = started(guard, stop=0.4)
    q, targets, infos = follow(guard, servo, lambda t: [0.8 * t, 0.2 * t], 2)
    met = np.argmax(q[:, 0] == 0.4)
    assert (targets[met + round(0.3 / PERIOD) :, 0] - 0.4).max() < 0.075 and targets[
        -1, 0
    ] - 0.4 < 0.06 + COUNT
    assert q[-1, 1] > q[met, 1] + 0.1 and "joint 0, which is held back" in infos[-1].reason
    for stop, wanted in ((0.392, [1, 0.4]), (np.inf, [1, 0.4])):
        servo.stop = stop
        q, _, more = follow(guard, servo, lambda t, wanted=wanted: wanted, 1.2)
        infos += more
    assert q[-1, 0] > 0.96 and max(info.status for info in infos) == mf.Status.FILTERED
    servo.stop = 0.85
    assert follow(guard, servo, lambda t: [1, 0.4], 0.1)[2][-1].status == mf.Status.OFF_TRACK


def wrapped(angles):
    return (np.asarray(angles) + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.parametrize("endless", [(), [1]])
@pytest.mark.parametrize("wraps", ["target", "reading"])
def test_a_joint_goes_the_short_way_if_it_is_endless_and_otherwise_holds(wraps, endless):
    guard, by = guarded(endless=endless), {wraps: wrapped}
    q, targets, infos = follow(
        guard,
        started(guard, [0, 2.9]),
        lambda t: by.get("target", np.array)([0, 2.9 + 0.5 * min(t, 1)]),
        1.6,
        lambda servo: by.get("reading", np.array)(servo.read()),
    )
    assert (np.diff(targets[:, 1]) >= -1e-9).all()
    assert q[-1, 1] > 3.36 if endless else q[-1, 1] < 3.25 and "wraps" in infos[-1].reason


def test_an_endless_joint_starts_on_the_turn_of_its_standing_target():
    guard = guarded(endless=[1], contact=True)
    q, _, infos = follow(
        guard, started(guard, [0, 3.5]), lambda t: [0, 3.5], 0.5, lambda x: wrapped(x.read())
    )
    assert np.abs(q - [0, 3.5]).max() < COUNT and max(info.status for info in infos) == mf.Status.PASSED


@pytest.mark.parametrize(
    "options",
    [{"contact": -1}, {"contact": "yes"}, {"lead": 0.1}, {"endless": [2]}, {"endless": [True, False]}],
)
def test_bad_options_are_named(options):
    with pytest.raises(mf.InputError, match=next(iter(options))):
        mf.guard_model(certificate(), **options)


def test_a_certificate_without_an_interval_still_guards_but_allows_no_contact():
    response = certificate().response.model_copy(update={"interval": None})
    older = certificate().model_copy(update={"response": response, "format_version": 2})
    assert mf.guard_model(older).overshoot is None
    with pytest.raises(mf.InputError, match="learn again"):
        mf.guard_model(older, contact=True)


def test_with_contact_a_robot_that_takes_velocities_may_be_held_back(certified, drive):
    def block(t, plant, before):
        if 0.3 < t < 0.8:
            plant.x[:, 0] = before

    guard = mf.make_guard(certified("twin"), mf.half_space([[-1, 0], [0, 1]], [-0.6, -9]), contact=True)
    run = drive(guard, "twin", [0.7, 0], 2.5, tamper=block)
    assert 0.58 < run.q[:, 0].max() < 0.6 and run.status.max() == mf.Status.FILTERED
