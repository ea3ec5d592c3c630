# The paper's obstacle avoidance, in radians and seconds. The paper gives neither its obstacle nor
# its gains; these are fitted to ten cells of its Table I by `mfcbf reproduce fit=true`.
start: [0.0, 0.0]
goal: [0.481, 0.0]
reference_speed: 0.1614 # the reference moves from start to goal at this speed; null jumps there
gain: 4.138             # the desired command is gain·(reference − q)
max_speed: none         # per joint
duration: 12.0
joints: null            # the robot's numbers for these joints; null takes the certificate's
obstacles:
  circle: {shape: sphere, center: [0.2405, 0.001069], radius: 0.06467}
