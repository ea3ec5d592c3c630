"""The wrapper in the real Gymnasium: `make test-gymnasium`."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import mfcbf_jax as mf

gymnasium = pytest.importorskip("gymnasium", reason="make test-gymnasium runs these")

from gymnasium.utils.env_checker import check_env  # noqa: E402

from mfcbf_jax.integrations.gymnasium import GuardActions, record_environment  # noqa: E402

WALL = 0.4
CODINGS = {
    "velocity": {"actions": "velocity", "scale": [1.5, -1.5], "entries": [2, 0]},
    "target": {"actions": "target", "scale": 2.0, "offset": 0.25, "entries": [2, 0]},
    "step": {"actions": "step", "scale": 0.2, "entries": [2, 0]},
}


class Slider(gymnasium.Env):
    """Two lagging joints, whose actions are the last and the first, and a gripper between them."""

    dt = 0.04

    def __init__(self, kind="velocity"):
        self.kind = kind
        self.action_space = gymnasium.spaces.Box(-1, 1, (3,))
        self.observation_space = gymnasium.spaces.Box(-100, 100, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.q, self.velocity = self.np_random.uniform(-0.2, 0.2, 2), np.zeros(2)
        return self.q.copy(), {}

    def step(self, action):
        assert action in self.action_space
        self.taken, own = action, action[[2, 0]].astype(float)
        target = 2 * own + 0.25 if self.kind == "target" else self.q + 0.2 * own
        for _ in range(10):
            asked = own * [1.5, -1.5] if self.kind == "velocity" else 15 * (target - self.q)
            self.velocity += self.dt / 10 * 60 * (asked - self.velocity)
            self.q += self.dt / 10 * self.velocity
        return self.q.copy(), 0.0, False, False, {"own": 1}


gymnasium.register("Slider-v0", Slider, max_episode_steps=100)


def position(observation):
    return observation


@pytest.fixture(scope="module")
def guards():
    logs = {kind: record_environment(Slider(kind), position, **CODINGS[kind]) for kind in CODINGS}
    certificates = {kind: mf.learn_certificate(log, mf.Settings(learner=None)) for kind, log in logs.items()}
    return {
        kind: mf.make_guard(x, mf.half_space([-1, 0], -WALL, name="wall")) for kind, x in certificates.items()
    }


@pytest.fixture(params=CODINGS)
def env(request, guards):
    kind = request.param
    return GuardActions(gymnasium.make("Slider-v0", kind=kind), guards[kind], position, **CODINGS[kind])


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_check_env_passes(env):
    check_env(env)


def test_each_episode_ends_near_the_wall_and_the_gripper_passes(env):
    for seed in range(3):
        env.reset(seed=seed)
        for gripper in np.linspace(-1, 1, 60, dtype=np.float32):
            q, *_, info = env.step([0, gripper, 1])
            assert q[0] < WALL and info["own"] and info["guard"]["status"] <= mf.Status.FILTERED
            assert (info["guard"]["action"] == env.unwrapped.taken).all() and env.unwrapped.taken[
                1
            ] == gripper
        assert q[0] > WALL - 0.03 and env.last.closest == "wall"


def test_a_gentle_action_passes_and_nan_brakes(guards):
    env = GuardActions(Slider(), guards["velocity"], position, **CODINGS["velocity"])
    env.reset(seed=0)
    action = np.float32([0.01, 0.7, -0.02])
    said = env.step(action)[4]["guard"]
    assert said["status"] == mf.Status.PASSED and (said["action"] == action).all()
    said = env.step([np.nan, 0, 0])[4]["guard"]
    assert said["status"] == mf.Status.INVALID and "NaN" in said["reason"] and not said["action"].any()


def test_one_guard_serves_a_vector_of_environments(guards):
    def make():
        return GuardActions(gymnasium.make("Slider-v0"), guards["velocity"], position, **CODINGS["velocity"])

    envs = gymnasium.vector.SyncVectorEnv([make] * 2)
    envs.reset(seed=0)
    for _ in range(150):
        q, *_, info = envs.step(np.float32([[0, 0, 1], [1, 0, -1]]))
        assert q[0, 0] < WALL and ("guard" not in info or (info["guard"]["status"] <= 1).all())
    assert q[0, 0] > WALL - 0.03 and q[1, 0] < -1


def test_barriers_and_a_clock_reach_the_guard(guards):
    times = iter([*(0.04 * np.arange(45)), 10])
    options = {"barriers": lambda _: mf.half_space([-1, 0], -0.3), "clock": lambda: next(times)}
    env = GuardActions(Slider(), guards["velocity"], position, **CODINGS["velocity"], **options)
    env.reset(seed=0)
    assert 0.27 < max(env.step([0.2, 0, 1])[0][0] for _ in range(45)) < 0.3
    assert "longer than hold" in env.step([0.2, 0, 1])[4]["guard"]["reason"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"period": 0.02}, "Its rate is 25 Hz, and the robot's 50 Hz"),
        ({"actions": "target"}, "It is for velocity commands, and the robot takes position"),
        ({"actions": "torque"}, "velocity, target or step"),
        ({"scale": 0.5}, "lower max_speed"),
        ({"scale": 0}, "scale not zero"),
        ({"entries": [0, 3]}, "2 joints need one each"),
        ({"position": lambda _: np.zeros(3)}, "The guard has 2 joints"),
    ],
)
def test_a_mismatch_is_refused(guards, options, words):
    with pytest.raises(mf.InputError, match=words):
        GuardActions(Slider(), guards["velocity"], **{"position": position} | options).reset()


@pytest.mark.slow
def test_a_random_policy_never_hits_the_pandas_table(monkeypatch):
    pytest.importorskip("panda_gym")
    monkeypatch.setattr(sys, "argv", ["example"])
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples/guard_an_environment.py"))
    assert names["hits"]["unguarded"] > 50 and names["hits"]["guarded"] == 0
    # The guard does not get there by standing still.
    env, statuses, travels = names["tried"], [], []
    for seed in range(20):
        start = np.array(names["position"](env.reset(seed=seed)))
        statuses += [env.step(env.action_space.sample())[4]["guard"]["status"] for _ in range(50)]
        travels.append(np.linalg.norm(names["position"](None) - start))
    faults = np.mean(np.array(statuses) > mf.Status.FILTERED)
    print(names["hits"], f"faults: {faults:.1%}, median travel: {np.median(travels):.2f}")
    assert faults < 0.1 and np.median(travels) > 0.15
