"""Your own speedJ loop, guarded: python speedj_loop.py HOST CERTIFICATE. The marked lines are the guard's."""

import sys

from rtde_control import RTDEControlInterface
from rtde_receive import RTDEReceiveInterface

import mfcbf_jax as mf  # guard

cell = mf.arm_clearance(mf.ur_arm("ur5e"), mf.box([-0.6, -0.1, 0.15], [0.6, 0.8, 0.3]))  # guard
guard = mf.make_guard(mf.load_certificate(sys.argv[2]), cell, hold=0.2)  # guard

receive, control = RTDEReceiveInterface(sys.argv[1]), RTDEControlInterface(sys.argv[1])
control.setWatchdog(5)  # Hz: the robot stops itself within the guard's hold
began = receive.getTimestamp()
while (now := receive.getTimestamp()) < began + 2:
    tick = control.initPeriod()
    velocity = [0, 0.4, 0, 0, 0, 0]  # lean down
    velocity, info = guard(receive.getActualQ(), velocity, time=now)  # guard
    control.speedJ(velocity, 5.0, 0.002)
    control.waitPeriod(tick)
control.speedStop()
control.stopScript()
