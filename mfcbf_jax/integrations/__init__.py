"""The guard inside Gymnasium, LeRobot and ROS 2. Each adapter imports its framework, and this does not."""
