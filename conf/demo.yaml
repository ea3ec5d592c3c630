defaults:
  - robot: twin
  - _self_

trials: 598  # the paper's 99 for training and 499 held out
chatter: false # steps alone, as in the paper's experiment
movie: false # also draw movie.gif: a whole arm behind a guessed α, and behind the guard
seed: 0
