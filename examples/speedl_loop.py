"""Your own speedL loop, guarded: python speedl_loop.py HOST CERTIFICATE. The marked lines are the guard's.

The twist becomes joint velocities, which go out through speedJ: that is what the certificate measured.
"""

import sys

from rtde_control import RTDEControlInterface
from rtde_receive import RTDEReceiveInterface

import mfcbf_jax as mf  # guard

cell = mf.arm_clearance(mf.ur_arm("ur5e"), mf.box([-0.6, -0.1, 0.15], [0.6, 0.8, 0.3]))  # guard
guard = mf.make_guard(mf.load_certificate(sys.argv[2]), cell, hold=0.2, steer=False)  # guard

receive, control = RTDEReceiveInterface(sys.argv[1]), RTDEControlInterface(sys.argv[1])
control.setWatchdog(5)  # Hz: the robot stops itself within the guard's hold
began = receive.getTimestamp()
while (now := receive.getTimestamp()) < began + 2:
    tick, q = control.initPeriod(), receive.getActualQ()
    twist = [0, 0, -0.15, 0, 0, 0]  # straight down
    velocity, info = guard(q, mf.joint_velocity(cell.arm, q, twist), time=now)  # guard
    control.speedJ(velocity, 5.0, 0.002)  # guard, in place of speedL(twist)
    control.waitPeriod(tick)
control.speedStop()
control.stopScript()
