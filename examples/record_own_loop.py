"""Record a log from your own speedJ loop: python record_own_loop.py HOST LOG.csv. Then: mfcbf learn LOG.csv

Nothing guards this motion. Each joint moves up to 0.2 rad either way.
"""

import sys

import numpy as np
from rtde_control import RTDEControlInterface
from rtde_receive import RTDEReceiveInterface

import mfcbf_jax as mf

receive, control = RTDEReceiveInterface(sys.argv[1]), RTDEControlInterface(sys.argv[1])
with mf.Recorder(sys.argv[2], joints=6, acceleration=5.0) as log:
    control.setWatchdog(5)
    for trial, step in enumerate(np.random.default_rng(0).uniform(-0.5, 0.5, (4, 6))):
        began = receive.getTimestamp()
        while (now := receive.getTimestamp()) < began + 1.2:
            tick, velocity = control.initPeriod(), [step, -step, 0 * step][int((now - began) / 0.4) % 3]
            log.add(now, velocity, receive.getActualQ(), trial)
            control.speedJ(velocity, 5.0, 0.002)
            control.waitPeriod(tick)
    control.speedStop()
    control.stopScript()
