# A simulated velocity loop, in SI units. Per-joint settings take a number or a list.
kind: loop
name: loop
joints: null          # null: as many as the task needs, or 2
period: 0.002
delay: 0.0            # per joint
acceleration: null    # the ramp on the command; null for none
leading_joint: true   # ramp along a straight line, as speedJ does; false ramps each joint alone
dead_band: 0.0        # per joint: slower commands move nothing
lag: 0.05             # per joint: a first-order time constant
frequency: 0.0        # per joint: where positive, a second order in place of the lag
damping: 1.0          # per joint
coupling: 0.0         # the share of the other joints' errors that drives a joint
noise: 0.0            # per joint: standard deviation of the measured velocity
jitter: 0.0           # the most that a command comes late
lag_swing: 0.0        # per joint: the share by which the lag varies with the pose, either way
torque_limit: null    # per joint: the most acceleration that it can reach; null for none
backlash: 0.0         # per joint: the width of its play
