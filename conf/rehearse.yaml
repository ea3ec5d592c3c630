defaults:
  - robot: twin
  - scenario: null
  - _self_

risk: 0.01        # the chance of crossing in one trial that is to be ruled out
confidence: 0.99
guard: true       # rehearse the guard, if the certificate has a response
hold: null        # the guard's, in seconds; null: as `run` chooses it
tune_filter: true # also rehearse the filter, to choose its α and margin; false rehearses the guard alone
filter: true      # an older name for tune_filter
alpha: null       # rehearse this α alone; null: try several and take the recommended one
max_margin: null  # recommend the largest α that needs no more; null: 30 ms of travel at full speed
speed: null       # rehearse, and so cover, only up to this speed; null: the certificate's
crossings: null   # fresh trials that may cross; more need more trials and give a tighter margin; null: 9, or 2 on an arm
sweep: null       # trials at each α of the trade-off; null: 2000, or 30 on an arm
box: null         # on an arm, refuse if a joint would need more than this many radians to either side
table: null       # with no scene, whether a UR's mounting plane is a table; null: unless the arm is below it
"yes": false      # move a UR without asking
seed: 0
