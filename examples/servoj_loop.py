"""Your own servoJ loop, guarded: python servoj_loop.py HOST CERTIFICATE. The marked lines are the guard's."""

import sys

from rtde_control import RTDEControlInterface
from rtde_receive import RTDEReceiveInterface

import mfcbf_jax as mf  # guard

cell = mf.arm_clearance(mf.ur_arm("ur5e"), mf.box([-0.6, -0.1, 0.15], [0.6, 0.8, 0.3]))  # guard
guard = mf.make_guard(mf.load_certificate(sys.argv[2]), cell, hold=0.05)  # guard

receive, control = RTDEReceiveInterface(sys.argv[1]), RTDEControlInterface(sys.argv[1])
began = receive.getTimestamp()
while (now := receive.getTimestamp()) < began + 2:
    tick = control.initPeriod()
    target = [0, -0.4, 1.57, -1.57, -1.57, 0]  # far away, and too low
    target, info = guard(receive.getActualQ(), target, time=now)  # guard
    control.servoJ(target, 0, 0, 0.002, 0.1, 300)
    control.waitPeriod(tick)
control.servoStop()
control.stopScript()
