defaults:
  - robot: null   # your own, or one of our loops or servos, in place of the random ones and the arms
  - shield: null  # your own, which is scored beside ours
  - _self_

loops: null           # random velocity loops; null: 60, or none with robot=
servos: 0             # random position servos
each: null            # random robots of each of the kinds below; null: 3, or none with loops= or robot=
kinds: null           # null: [sticky, jerk, jerk_servo, wind_up, stick_slip, ringing, bursts]
payloads: null        # kg, for the MuJoCo arm; [] leaves it out; null: [0, 2.5, 5], or none with robot=
xarm: null            # PyBullet's xArm; null: unless payloads is empty
cells: null           # runs of a whole UR5e in clutter on each of three loops; null: 334, or 0 if payloads is empty
speed: 1.0            # rad/s
steps: 60             # trials in each robot's step log
runs: 1680            # closed-loop runs of the guard on each loop
search: 48            # further runs, bred from those that came closest
peer_runs: 48         # the first so many of the guard's runs, for the other designs and for your shield
arm_runs: 40          # of each design on an arm, which runs one at a time
guesses: [2, 10]      # values of α to try
guess_margin: 0.05    # rad
rehearsed: 6          # on so many loops and servos, the filter is also rehearsed
risk: 0.052           # of each rehearsal, at 99% confidence: 125 trials in each set
limit_speed: true     # give the filter the certificate's speeds as max_speed
workers: 2
seed: 0
