"""The guard on random position servos, which share no code with the project.

MFCBF_SERVOS=50 with -s gives the figures in docs/results.md.
"""

import os

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import mfcbf_jax as mf

COUNT, TICK, N = 2 * np.pi / 4096, 0.001, 2
FIRST = int(os.environ.get("MFCBF_FIRST_SERVO", 0))


class Servo:
    """Simulated every millisecond, so that it cannot cross unseen between two ticks."""

    def __init__(self, seed):
        random = np.random.default_rng([12, seed])
        self.steps = int(random.choice([2, 4, 8, 10, 20, 33, 50]))
        self.period, self.delay = self.steps * TICK, int(random.uniform(0, 80))
        self.sag = random.uniform(0, 0.03, N) * (random.random() < 0.7)
        pairs = zip(
            np.exp(random.uniform(np.log(12), np.log(60), N)), random.uniform(0.3, 1.2, N), strict=True
        )
        self.flow = expm(
            TICK * np.array([[[0, 1, 0], [-w * w, -2 * z * w, w * w], [0, 0, 0]] for w, z in pairs])
        )

    def place(self, q):
        self.x = np.column_stack([q, np.zeros((N, 2))])
        self.target = q + self.sag * np.cos(q)
        self.queue, self.path = [self.target] * self.delay, []

    def read(self):
        return np.rint(self.x[:, 0] / COUNT) * COUNT

    def send(self, target):
        self.target = target
        for _ in range(self.steps):
            self.queue.append(target)
            self.x[:, 2] = self.queue.pop(0) - self.sag * np.cos(self.x[:, 0])
            self.x = (self.flow @ self.x[..., None])[..., 0]
            self.path.append(self.x[:, 0])


def learned(servo, seed, jumps=False):
    random, rows, held = np.random.default_rng(seed), [], round(0.6 / servo.period)
    for trial in range(30):
        servo.place(random.uniform(-1, 1, N))
        for speed in [np.zeros(N), *random.uniform(-1.2, 1.2, (2, N)).clip(-1, 1), np.zeros(N)]:
            for k in range(held if speed.any() or (rows[-1:] and rows[-1][0] == trial) else 3):
                target = servo.target + speed * (0.2 * (k == 0) if jumps else servo.period)
                rows.append((trial, target, servo.read()))
                servo.send(target)
    trial, target, position = map(np.array, zip(*rows, strict=True))
    log = mf.log_from_positions(servo.period * np.arange(len(rows)), target, position, trial=trial)
    return mf.learn_certificate(log)


def shapes(q, center, ball, post):
    return jnp.stack([ball - jnp.linalg.norm(q - center), jnp.linalg.norm(q - center - post) - 0.1])


def run(servo, guard, start, wanted, seconds, *params):
    servo.place(start)
    guard.reset()
    barriers, statuses = mf.custom_barrier(shapes, start, *params), []
    for k in range(round(seconds / servo.period)):
        u, info = guard(servo.read(), start + wanted(k * servo.period), barriers)
        statuses.append(info.status)
        servo.send(u)
    away = np.array(servo.path) - start
    h = np.minimum(params[0] - np.linalg.norm(away, axis=1), np.linalg.norm(away - params[1], axis=1) - 0.1)
    return h, max(statuses)


@pytest.mark.parametrize("seed", range(FIRST, FIRST + int(os.environ.get("MFCBF_SERVOS", 3))))
@pytest.mark.slow
def test_targets_that_jump_never_take_a_servo_across(seed):
    servo, random, far = Servo(seed), np.random.default_rng(seed), np.array([9.0, 9.0])
    certificate = learned(servo, seed, jumps=seed % 3 == 2)
    guard = mf.make_guard(certificate, mf.custom_barrier(shapes, far, 1.0, far))
    least, rests, worst = np.inf, [], 0
    for _ in range(4):
        start, way = random.uniform(-1, 1, N), random.normal(size=N)
        way, jumps = way / np.linalg.norm(way), random.uniform(-1.5, 1.5, (100, N))
        ball, every = random.uniform(0.3, 0.8), random.uniform(0.1, 0.7)
        for wanted, params in (
            (lambda t, way=way: 2 * way, (ball, far)),
            (lambda t, way=way: 0.5 * way, (5.0, 0.5 * way)),
            (lambda t, jumps=jumps, every=every: jumps[int(t / every)], (ball, 0.7 * ball * way)),
        ):
            h, status = run(servo, guard, start, wanted, 5, *params)
            least, worst = min(least, h.min()), max(worst, status)
            rests += [h[-1]] * (params[0] == 5 or params[1] is far)
    print(
        f"servo {seed}: {1 / servo.period:.0f} Hz, least h {least:.4f}, rests {max(rests):.4f}, status "
        f"{worst}"
    )
    assert least > 0 and max(rests) < 0.025 and worst == mf.Status.FILTERED


def test_a_safe_target_passes_unchanged_and_a_jump_is_followed_within_the_speed():
    servo, far = Servo(1), np.array([9.0, 9.0])
    certificate = learned(servo, 0)
    assert certificate.data.command == "position" and np.allclose(certificate.data.speed, 1, atol=0.02)
    guard = mf.make_guard(certificate, mf.custom_barrier(shapes, 0 * far, 5.0, far))
    servo.place(np.zeros(N))
    guard.reset(first := servo.target)
    sent = [first]
    for t in np.arange(0, 5, servo.period):
        wanted = first + (0.2 * (1 - np.cos(3 * t)) if t < 2 else np.array([-1, 0.5]))
        u, info = guard(servo.read(), wanted)
        assert t >= 2 or ((u == wanted).all() and info.status == mf.Status.PASSED)
        servo.send(u)
        sent.append(u)
    assert (u == wanted).all() and np.min(sent, axis=0)[0] >= wanted[0] - 1e-9
    assert np.abs(np.diff(sent, axis=0)).max() <= max(certificate.data.speed) * servo.period * (1 + 1e-9)


def test_a_pause_or_a_jam_leaves_the_target_standing():
    servo, far = Servo(1), np.array([9.0, 9.0])
    guard = mf.make_guard(learned(servo, 0), mf.custom_barrier(shapes, 0 * far, 0.8, far))
    servo.place(np.zeros(N))
    for t in np.arange(0, 5, servo.period):
        if t % 0.45 < 0.3:
            u, info = guard(servo.read(), far, time=t)
            assert info.status == mf.Status.FILTERED
        servo.send(u)
    assert 0.77 < np.linalg.norm(servo.path, axis=1).max() < 0.8
    guard.reset(np.zeros(N))
    targets, infos = zip(*(guard(np.zeros(N), far) for _ in range(round(1 / servo.period))), strict=True)
    assert infos[-1].status == mf.Status.OFF_TRACK and np.abs(targets).max() < 0.25
