"""Your own servoJ loop, guarded: python servoj_loop.py HOST CERTIFICATE. The marked lines are the guard's."""

import signal
import sys

from rtde_control import RTDEControlInterface
from rtde_receive import RTDEReceiveInterface

import mfcbf_jax as mf  # guard

cell = mf.arm_clearance(mf.ur_arm("ur5e"), mf.box([-0.6, -0.1, 0.15], [0.6, 0.8, 0.3]))  # guard
guard = mf.make_guard(mf.load_certificate(sys.argv[2]), cell, hold=0.2)  # guard

receive, control = RTDEReceiveInterface(sys.argv[1]), RTDEControlInterface(sys.argv[1])
began = receive.getTimestamp()
try:
    while (now := receive.getTimestamp()) < began + 2:
        tick = control.initPeriod()
        target = [0, -0.4, 1.57, -1.57, -1.57, 0]  # far away, and too low
        target, info = guard(receive.getActualQ(), target, time=now)  # guard
        sent = receive.isConnected() and control.servoJ(target, 0, 0, 0.002, 0.1, 300)
        if not sent or info.status > mf.Status.FILTERED:  # guard
            print("Stopped:", info.reason if sent else "the link or the robot's program ended.", flush=True)
            sys.exit(1)
        control.waitPeriod(tick)
finally:
    signal.alarm(3)  # ends this process, since ur_rtde waits for minutes on a robot that it cannot hear
    control.servoStop()
    control.stopScript()
