# A simulated servo that takes target positions, as on a small arm. Per-joint settings take a number or a list.
kind: servo
name: servo
joints: null          # null: as many as the task needs, or 2
period: 0.03333333333333333
delay: 0.03
frequency: 25.0       # per joint, in rad/s
damping: 0.8          # per joint
sag: 0.01             # per joint: it rests sag·cos(q) below its target
speed_limit: null     # per joint; null for none
counts: 4096          # of the encoder in a turn; null for a perfect one
