defaults:
  - robot: twin
  - scenario: null
  - _self_

trials: 100   # each goes from rest to a random velocity, to another, and to zero
chatter: true # in half of the trials, flips and short ramps like a guard's take the place of the second step
joints: null  # the joints to move, such as [3,5]; null: all
speed: null   # the fastest step in rad/s, and so the most that the certificate covers; null: 0.5 on a UR, else 1
hold: null    # seconds for which each step is held; null: long enough for the ramp and for settling
box: null     # radians that a joint may move to either side of its start; null: what the steps need
table: null   # with no scene, whether a UR's mounting plane is a table; null: unless the arm is below it
"yes": false  # move a UR without asking
seed: 0
