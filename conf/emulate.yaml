defaults:
  - robot: twin
  - _self_

host: 127.0.0.1  # any 127.x.x.x; the ports are a UR's own
seconds: .inf    # how long to serve
pose: null       # six starting angles in radians; null: upper arm upright, forearm level
cb3: false       # be a CB3 at 125 Hz, not an e-Series at 500 Hz
polyscope_x: false  # have no dashboard
model: null      # what it says that it is, such as ur10e; null: a UR5e, or as a CB3 a UR5
slider: 1.0      # the speed slider
braking: null    # rad/s² once its program has stopped; null: the gentlest that the model's manual allows
braking_delay: 0.024  # seconds until that braking starts
fault: null      # one of the faults above
after: 1.0       # seconds from the first motion to the fault
trace: false     # write the arm's true motion at every tick to trace.csv
seed: 0          # for the arm's noise
