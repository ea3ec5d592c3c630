"""Whatever the clock, readings and barriers do: no crossing, rest after a fault, and no motion unasked."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

import mfcbf_jax as mf
from mfcbf_jax.guard import monitor
from mfcbf_jax.guard.compiled import Guard

NORMALS, OFFSETS = (
    np.array([[0.8, 0.6], [-0.6, 0.8], [-0.6, -0.8], [0.8, -0.6]]),
    np.array([-0.1, -0.3, -0.5, -0.2]),
)
CENTERS, RADIUS, NOISE = np.array([[0.2, 0.08], [0.2, -0.06], [0.05, 0.2]]), 0.04, 1e-4
FAULTS = (mf.Status.INVALID, mf.Status.LATE, mf.Status.OFF_TRACK, mf.Status.STALE)
CLOCKS = ["good", "good", "frozen", "crawling", "coarse", "late", "leaps", "backward", "nan"]
READINGS = ["good", "good", "good", "frozen", "nan"]
SCENES = ["still", "noisy", "reordered", "noisy and reordered", "nan"]
WANTED = st.sampled_from([(0, 0), (np.nan, 0), (np.inf, 1), (1e308, -1e308)]) | st.tuples(
    *[st.floats(-2, 2)] * 2
)


def scene(kind="still", random=None):
    walls, balls = (random.permutation(n) if "reordered" in kind else np.arange(n) for n in (4, 3))
    shift = (
        NOISE * random.uniform(-0.7, 0.7, 10)
        if "noisy" in kind
        else np.full(10, np.nan if kind == "nan" else 0)
    )
    return [
        mf.half_space(NORMALS[walls], OFFSETS[walls] + shift[:4]),
        mf.sphere(CENTERS[balls] + shift[4:].reshape(3, 2), RADIUS),
    ]


class Robot(RuleBasedStateMachine):
    """It is exactly its response, but for a jam."""

    def __init__(self, made, guard):
        super().__init__()
        self.made, self.guard, self.period, self.positions = (
            made,
            guard,
            made.model.period,
            made.model.positions,
        )
        self.q, self.u, self.target, self.memory = *np.zeros((3, 2)), np.zeros((len(made.drive), 2))
        self.time, self.clock, self.reading, self.braking = 0.0, 0.0, np.zeros(2), False
        self.tripped = 0  # ticks
        self.random = np.random.default_rng(0)
        self.guard.reset(*[self.target] * self.positions)

    @property
    def h(self):
        return min(
            (NORMALS @ self.q - OFFSETS).min(), np.linalg.norm(self.q - CENTERS, axis=1).min() - RADIUS
        )

    def move(self, u, share=1.0):
        following = self.made.transition @ self.memory + np.outer(self.made.drive, u)
        self.q = self.q + share * (
            self.period * u - np.einsum("fij,fj->i", self.made.pending, following - self.memory)
        )
        self.memory, self.time = following, self.time + self.period
        assert self.h > -NOISE, "crossed"

    def call(self, wanted, clock="good", reading="good", kind="still", share=1.0):
        self.time += {"leaps": 10.0, "backward": -10.0}.get(clock, 0)
        standing = {"frozen": self.clock, "crawling": self.clock + 1e-9}
        self.clock = standing.get(clock, self.time)
        if clock == "coarse" and round(self.time / self.period) % 3:
            self.clock = standing["frozen"]
        self.reading = self.reading if reading == "frozen" else self.q
        with np.errstate(all="ignore"):
            wanted = self.target + np.array(wanted) * 0.2 if self.positions else wanted
        q, time = self.reading + (np.nan if reading == "nan" else 0), np.nan if clock == "nan" else self.clock
        sent, info = self.guard(q, wanted, scene(kind, self.random), time=time)
        u = (sent - self.target) / self.period if self.positions else sent
        assert np.abs(u).max() <= 1 + 1e-6
        assert not info.unannounced and (info.status != mf.Status.INFEASIBLE), "took noise for motion"
        self.braking = self.braking or info.status in FAULTS
        # A servo that has tripped is first relieved, for half a second.
        self.tripped = self.tripped + 1 if info.status == mf.Status.OFF_TRACK else 0
        if self.braking and not (self.positions and 1 < self.tripped <= 1 + 0.5 / self.period):
            reach = 0.999 * self.period * self.made.model.acceleration[0]
            assert np.abs(u).max() <= max(np.abs(self.u).max() - reach, 1e-6), "a fault did not end at rest"
        self.u, self.target, self.braking = u, sent * self.positions, self.braking and np.abs(u).max() > 1e-6
        self.move(u, share)
        for _ in range(2 * (clock == "late")):
            self.move(u * (not self.positions))
        return info

    @rule(wanted=WANTED, ticks=st.integers(1, 40), kind=st.sampled_from(SCENES[:-1]))
    def drive(self, wanted, ticks, kind):
        for _ in range(ticks):
            self.call(wanted, kind=kind)

    @rule(
        wanted=WANTED,
        ticks=st.integers(1, 15),
        clock=st.sampled_from(CLOCKS),
        reading=st.sampled_from(READINGS),
        kind=st.sampled_from(SCENES),
    )
    def disturb(self, wanted, ticks, clock, reading, kind):
        for tick in range(ticks):
            info = self.call(wanted, clock, reading, kind)
            if clock in ("frozen", "crawling") and tick > 4:
                assert info.status in (mf.Status.STALE, mf.Status.OFF_TRACK), "missed a stale state"
        assert bool(info.reason) == (info.status != mf.Status.PASSED)

    @rule(kind=st.sampled_from(SCENES[:-1]))
    def rest_and_reset(self, kind):
        for _ in range(80):
            self.call((0, 0))
        self.guard.reset(*[self.target] * self.positions)
        self.braking, clear = False, self.h > 1.5 * self.made.model.bound.floor[0] + NOISE
        for _ in range(20):
            self.call((0, 0), kind=kind)
            assert not (clear and self.u.any()), "moved unasked"

    @precondition(lambda self: self.h > 0.09)
    @rule()
    def jam(self):
        self.rest_and_reset("still")
        if self.h > 0.09:
            way = NORMALS[(NORMALS @ self.q - OFFSETS).argmin()]
            statuses = [self.call(way, share=1e-3).status for _ in range(round(0.6 / self.period))]
            assert statuses[-1] == mf.Status.OFF_TRACK, "missed a jam"
            self.memory *= 0


def hold_to_its_duties(made, barriers, examples=25):
    guard = Guard(made.model, tuple(barriers))
    options = settings(
        max_examples=examples,
        stateful_step_count=15,
        deadline=None,
        derandomize=True,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Robot(made, guard), settings=options)


@pytest.mark.filterwarnings("ignore:The guard is called too seldom")
@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {}),
        pytest.param(3, {}, marks=pytest.mark.slow),
        pytest.param(1, {"positions": True}, marks=pytest.mark.slow),
        pytest.param(2, {"steer": False}, marks=pytest.mark.slow),
    ],
)
def test_the_guard_keeps_its_duties(seed, options, made_up):
    hold_to_its_duties(made_up(seed, **options), scene())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "stand_in", "named"),
    [
        ("_decision.verify", lambda check, _: (True, 1 + 0 * check.required), "crossed"),
        ("monitor.worst_miss", lambda *_: monitor.Miss(*jnp.zeros(4)), "missed a jam"),
    ],
)
@pytest.mark.usefixtures("uncached")
def test_that_fails_without_the_verifier_or_the_monitor(name, stand_in, named, made_up, monkeypatch):
    monkeypatch.setattr(f"mfcbf_jax.guard.{name}", stand_in)
    with pytest.raises(AssertionError, match=named):
        hold_to_its_duties(made_up(2, steer=False), scene())
