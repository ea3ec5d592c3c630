"""Guard a policy's actions on a simulated servo: python guard_a_policy.py LEROBOT_DATA_SET SO101.urdf"""

import sys

import numpy as np

import mfcbf_jax as mf

# In degrees from the middle of each joint's range, as the URDF has them. See docs/positions.md for others.
log = mf.read_log(sys.argv[1], units={"position": "deg"})
arm = mf.urdf_arm(sys.argv[2], tip="gripper_link")
barriers = [mf.arm_clearance(arm, mf.plane([0, 0, 0], [0, 0, 1])), mf.joint_limits(arm.lower, arm.upper)]
guard = mf.make_guard(mf.learn_certificate(log), barriers)

robot = mf.ServoRobot(np.zeros(5), period=1 / 30, delay=0.07, frequency=28)  # about as late as an SO-101
guard.reset(robot.target)
policy = log.target[log.trial == 0] + [0, 0.9, 0, 0, 0]  # a stand-in: the recorded actions, but too low
clearance = []
for action in policy:
    target, info = guard((state := robot.read()).q, action, time=state.time)
    robot.send(target)  # a servo comes to rest at the last target that it was sent
    clearance.append(info.h_min)
    if info.status > mf.Status.FILTERED:
        sys.exit(f"Stopped: {info.reason}")
print(f"Simulated: the least h was {min(clearance):.4f}, and the last status {info.status}")
