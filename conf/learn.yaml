defaults:
  - reading
  - design: robust
  - scenario: null
  - _self_

latency: 0.0        # seconds of known delay that the log does not show
acceleration: null  # a known ramp on the command, such as speedJ's setting; null: from the log
jerk: null          # a known limit, which the guard's commands then keep within; null: from the log
delta: 0.01         # the bounds hold with confidence 1 − delta
window: null        # seconds over which the decay condition is integrated; null: from the log
seed: 0             # for the held-out set and the network's weights
learner:
  slack: 0.02       # training has converged when ε/λ ≤ slack · max V
  condition: 200.0  # cap on the condition number of P
  gamma: 0.001      # the hinge's margin, relative to λV
  seeds: 4
  epochs: 300       # for each trial λ
  learning_rate: 0.008
