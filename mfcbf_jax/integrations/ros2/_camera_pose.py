"""Where the camera stood when it took a frame: a pose in the scene, from the frame's header."""

from collections.abc import Callable

import numpy as np
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.time import Time
from scipy.spatial.transform import Rotation
from std_msgs.msg import Header

from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.errors import InputError
from mfcbf_jax.integrations.ros2._parameters import CloudParameters


def camera_pose(node: Node, settings: CloudParameters) -> Callable[[Header], np.ndarray]:
    """The result raises `InputError` for a frame whose pose is not known."""
    if settings.scene_frame:
        return _from_tf2(node, settings.scene_frame, settings.max_age)
    pose = pose_matrix(settings.xyz, settings.rpy)

    def fixed(header: Header) -> np.ndarray:
        if header.frame_id != settings.frame:
            raise InputError(f"its frame_id is {header.frame_id!r}, and cloud.frame is {settings.frame!r}")
        return pose

    return fixed


def _from_tf2(node: Node, scene_frame: str, patience: float) -> Callable[[Header], np.ndarray]:
    try:
        import tf2_ros
    except ImportError as error:
        raise InputError(
            f"cloud.scene_frame needs tf2_ros ({error}): apt install ros-jazzy-tf2-ros-py, or give "
            "cloud.frame, cloud.xyz and cloud.rpy."
        ) from None
    listener = tf2_ros.TransformListener(tf2_ros.Buffer(), node)

    def looked_up(header: Header) -> np.ndarray:
        try:
            found = listener.buffer.lookup_transform(
                scene_frame, header.frame_id, Time.from_msg(header.stamp), Duration(seconds=patience)
            )
        except tf2_ros.TransformException as error:
            raise InputError(f"tf2 has no pose of {header.frame_id!r} in {scene_frame!r}: {error}") from None
        shift, turn = found.transform.translation, found.transform.rotation
        pose = pose_matrix([shift.x, shift.y, shift.z])
        pose[:3, :3] = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w]).as_matrix()
        return pose

    return looked_up
