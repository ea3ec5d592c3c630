"""Your own speedL loop, guarded: python speedl_loop.py HOST CERTIFICATE. The marked lines are the guard's.

The twist becomes joint velocities, which go out through speedJ: that is what the certificate measured.
"""

import signal
import sys

from rtde_control import RTDEControlInterface
from rtde_receive import RTDEReceiveInterface

import mfcbf_jax as mf  # guard

cell = mf.arm_clearance(mf.ur_arm("ur5e"), mf.box([-0.6, -0.1, 0.15], [0.6, 0.8, 0.3]))  # guard
guard = mf.make_guard(mf.load_certificate(sys.argv[2]), cell, hold=0.2, steer=False)  # guard

receive, control = RTDEReceiveInterface(sys.argv[1]), RTDEControlInterface(sys.argv[1])
control.setWatchdog(5)  # Hz: the robot stops itself within the guard's hold
began = receive.getTimestamp()
try:
    while (now := receive.getTimestamp()) < began + 2:
        tick, q = control.initPeriod(), receive.getActualQ()
        twist = [0, 0, -0.15, 0, 0, 0]  # straight down
        velocity, info = guard(q, mf.joint_velocity(cell.arm, q, twist), time=now)  # guard
        sent = receive.isConnected() and control.speedJ(velocity, 5.0, 0.002)  # not speedL(twist)
        if not sent or info.status > mf.Status.FILTERED:  # guard
            print("Stopped:", info.reason if sent else "the link or the robot's program ended.", flush=True)
            sys.exit(1)
        control.waitPeriod(tick)
finally:
    signal.alarm(3)  # ends this process, since ur_rtde waits for minutes on a robot that it cannot hear
    control.speedStop()
    control.stopScript()
