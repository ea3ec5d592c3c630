defaults:
  - robot: twin
  - scenario: paper
  - _self_

controller: null  # FILE.py:FUNCTION, called as FUNCTION(t, q) for a velocity or target; null: follow the scenario
controller_function: null  # where a controller= from the command line is kept
seconds: null     # how long to run, or inf; null: the scenario's duration
max_speed: null   # one number or one for each joint; null: the scenario's, within the certified speeds
relative: null    # read the scenario as offsets from where the robot stands; null: if its start is all zeros
hold: null        # the longest pause that is tolerated, in seconds; null: a UR's watchdog time, or 3 periods in simulation
steer: true       # false only slows the controller's command, and keeps its direction
contact: false    # true if the task touches things on purpose; or how far that may push a joint: one number or one for each
lead: null        # with contact, the most by which a target leads a blocked joint; null: the log's sag and 0.05 s of travel
endless: []       # the joints that turn without end, by their places among those of the run
guard: true       # false uses the filter, with the certificate's α and margin
protect: true     # false sends the controller's commands past both the guard and the filter: for virtual obstacles only
filter: true      # an older name for protect
"yes": false      # move a UR without asking
seed: 0           # for a simulated robot's noise
