defaults:
  - robot: twin
  - _self_

trials: 598  # the paper's 99 for training and 499 held out
movie: false # also draw movie.gif: a whole arm behind a guessed α, and behind the guard
seed: 0
