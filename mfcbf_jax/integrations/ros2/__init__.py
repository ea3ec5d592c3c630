"""A ROS 2 node between a user's commands and a forward velocity or position controller."""

from mfcbf_jax.integrations._host import needs

with needs(
    "rclpy rcl_interfaces diagnostic_msgs sensor_msgs std_msgs std_srvs",
    "source your ROS 2 installation's setup.bash, and use its Python (apt install ros-jazzy-ros-base)",
):
    from mfcbf_jax.integrations.ros2._node import GuardNode, main

__all__ = ["GuardNode", "main"]
