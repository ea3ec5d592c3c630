defaults:
  - robot: twin
  - scenario: paper
  - controller: null  # the scenario's own
  - shield: null      # the guard or the filter, by the options below
  - _self_

alpha: null    # the filter's gain in 1/s; null: the certificate's, or 1
margin: null   # in radians; null: the certificate's, or 0.0274/alpha
epsilon: null  # in place of a margin, the paper's condition ∇h·u ≥ −α(h − ε/α)
guard: true    # with a certificate, unless alpha, margin or epsilon is given; false uses its α and margin
hold: null     # the guard's, in seconds; null: 3 periods
steer: true    # false makes the guard only slow the command
seed: 0        # for the robot's noise
animate: false # with an arm, also write run.gif
figures: null  # draw them; null: yes, except in a sweep of over 24 jobs, which then runs in batches
