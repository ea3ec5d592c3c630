# A Universal Robots arm, or `mfcbf emulate`, through ur_rtde.
kind: ur
name: ur
host: null  # its address; there is no default
acceleration: 5.0  # rad/s² on the leading joint: speedJ's setting. A certificate holds for one value
watchdog: 0.2  # seconds without a command after which the robot stops itself
command: velocity  # through speedJ; or position, through servoJ
gain: 300  # servoJ's, from 100 to 2000. A certificate holds for one value
lookahead: 0.1  # servoJ's, from 0.03 to 0.2 s. Likewise
