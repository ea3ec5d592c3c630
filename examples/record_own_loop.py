"""Record a log from your own speedJ loop: python record_own_loop.py HOST LOG.csv. Then: mfcbf learn LOG.csv

Nothing guards this motion. Each joint moves up to 0.2 rad either way, and 0.15 rad more if the link drops.
"""

import signal
import sys

import numpy as np
from rtde_control import RTDEControlInterface
from rtde_receive import RTDEReceiveInterface

import mfcbf_jax as mf

receive, control = RTDEReceiveInterface(sys.argv[1]), RTDEControlInterface(sys.argv[1])
last, repeats = 0.0, 0
with mf.Recorder(sys.argv[2], joints=6, acceleration=5.0) as log:
    control.setWatchdog(5)  # Hz: the robot stops itself if this loop does
    try:
        for trial, step in enumerate(np.random.default_rng(0).uniform(-0.5, 0.5, (4, 6))):
            began = receive.getTimestamp()
            while (now := receive.getTimestamp()) < began + 1.2:
                tick, velocity = control.initPeriod(), [step, -step, 0 * step][int((now - began) / 0.4) % 3]
                last, repeats = now, (repeats + 1) * (now == last)  # a dead link repeats its last state
                log.add(now, velocity, receive.getActualQ(), trial)
                if repeats > 75 or not (receive.isConnected() and control.speedJ(velocity, 5.0, 0.002)):
                    print("Stopped: the link or the robot's program ended.", flush=True)
                    sys.exit(1)
                control.waitPeriod(tick)
    finally:
        signal.alarm(3)  # ends this process, since ur_rtde waits for minutes on a robot that it cannot hear
        control.speedStop()
        control.stopScript()
        signal.alarm(0)
