defaults:
  - robot: twin
  - scenario: paper
  - _self_

alpha: null    # the filter's gain in 1/s; null: the certificate's, or 1
margin: null   # in radians; null: the certificate's, or epsilon/alpha
epsilon: null  # the paper's ε, which sets margin = epsilon/alpha; 0.0274 if nothing else sets the margin
guard: true    # with a certificate, unless alpha, margin or epsilon is given; false uses its α and margin
hold: null     # the guard's, in seconds; null: 3 periods
steer: true    # false makes the guard only slow the command
seed: 0        # for the robot's noise
animate: false # with an arm, also write run.gif
figures: null  # draw them; null: yes, except in a sweep of over 24 jobs, which then runs in batches
