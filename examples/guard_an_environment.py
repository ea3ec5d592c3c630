"""Keep a random policy off the table in panda-gym: python guard_an_environment.py [EPISODES]"""

import sys

import gymnasium
import panda_gym  # noqa: F401
import pybullet_data

import mfcbf_jax as mf
from mfcbf_jax.integrations.gymnasium import GuardActions, record_environment

env = gymnasium.make("PandaReachJoints-v3")
robot, physics = env.unwrapped.robot, env.unwrapped.sim.physics_client
actions = {"actions": "step", "scale": 0.05, "period": env.unwrapped.sim.dt}


def position(observation: dict) -> list[float]:  # This observation holds the hand's position, and no joint's.
    return [robot.get_joint_angle(joint) for joint in range(7)]


certificate = mf.learn_certificate(record_environment(env, position, hold=0.16, **actions))
arm = mf.urdf_arm(f"{pybullet_data.getDataPath()}/franka_panda/panda.urdf", tip="panda_hand")
table = mf.arm_clearance(arm.mounted([-0.6, 0, 0]), mf.plane([0, 0, 0], [0, 0, 1]), self_collision=False)
guard = mf.make_guard(certificate, [table, mf.joint_limits(arm.lower, arm.upper)])

hits, episodes = {"unguarded": 0, "guarded": 0}, int(sys.argv[1]) if sys.argv[1:] else 100
for name, tried in zip(hits, (env, GuardActions(env, guard, position, **actions)), strict=True):
    tried.action_space.seed(0)
    for episode in range(episodes):
        tried.reset(seed=episode)
        touched = ended = False
        while not ended:
            ended = any(tried.step(tried.action_space.sample())[2:4])
            touched |= any(link > 0 for _, _, _, link, *_ in physics.getContactPoints(0))  # all but the base
        hits[name] += touched
print(f"Simulated episodes that touch the table, of {episodes}: {hits}")
