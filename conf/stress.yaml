loops: 60             # random velocity loops
servos: 0             # random position servos
payloads: [0, 2.5, 5] # kg, for the MuJoCo arm; [] leaves it out
xarm: null            # PyBullet's xArm; null: unless payloads is empty
cells: null           # runs of a whole UR5e in clutter on each of three loops; null: 334, or 0 if payloads is empty
speed: 1.0            # rad/s
steps: 60             # trials in each robot's step log
runs: 1680            # closed-loop runs of the guard on each loop
search: 48            # further runs, bred from those that came closest
peer_runs: 48         # the first so many of the guard's runs, for the other designs
arm_runs: 40          # of each design on an arm, which runs one at a time
guesses: [2, 10]      # values of α to try
guess_margin: 0.05    # rad
rehearsed: 6          # on so many of each kind, the filter is also rehearsed
risk: 0.052           # of each rehearsal, at 99% confidence: 125 trials in each set
limit_speed: true     # give the filter the certificate's speeds as max_speed
workers: 2
seed: 0
