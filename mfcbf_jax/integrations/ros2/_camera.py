"""From each `PointCloud2` to the cell that the guard is given."""

from collections import deque

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from mfcbf_jax.arms.cloud import PointCloud, point_cloud
from mfcbf_jax.arms.collision.clearance import ArmClearance
from mfcbf_jax.errors import InputError
from mfcbf_jax.integrations._point_cloud2 import points_of
from mfcbf_jax.integrations._session import Session
from mfcbf_jax.integrations.ros2._camera_pose import camera_pose
from mfcbf_jax.integrations.ros2._messages import cloud_message, seconds_of
from mfcbf_jax.integrations.ros2._parameters import CloudParameters
from mfcbf_jax.integrations.ros2._worker import Worker
from mfcbf_jax.perception.removal import without_arm
from mfcbf_jax.robot.interface import Joints, State


def cloud_of(points: np.ndarray, time: float, settings: CloudParameters, allow_empty: bool) -> PointCloud:
    margin = settings.padding + settings.margin  # so that the arm brings no obstacle within its padding
    return point_cloud(
        points,
        settings.resolution,
        time=time,
        max_age=settings.max_age,
        margin=margin,
        allow_empty=allow_empty,
        name="point cloud",
    )


class Camera:
    """`cell` holds the newest good frame, and `problem` says why the last one was not.

    A refused frame changes nothing else. The one before it grows old, and the guard then stops the robot.
    """

    def __init__(self, node: Node, settings: CloudParameters, session: Session) -> None:
        self.cell: ArmClearance | None = None
        self.problem = ""
        self._settings, self._session, self._pose = settings, session, camera_pose(node, settings)
        self._history: deque[State] = deque()  # of the last `max_age`
        self._early: PointCloud2 | None = None  # a frame that the joint states have not yet caught up with
        self._obstacles = node.create_publisher(PointCloud2, "~/obstacles", 1)
        self._worker = Worker(self._prepare)

    def on_state(self, state: State) -> None:
        history = self._history
        if history and state.time <= history[-1].time:
            if state.time == history[-1].time:
                return
            history.clear()  # The clock was set back.
        history.append(state)
        while len(history) > 1 and history[1].time < state.time - self._settings.max_age:
            history.popleft()
        if self._early is not None:
            self._hand_over(self._early)

    def on_frame(self, message: PointCloud2) -> None:
        if self._history and self._early is None:
            self._hand_over(message)

    def close(self) -> None:
        self._worker.close()

    def _hand_over(self, message: PointCloud2) -> None:
        time, self._early = seconds_of(message.header), None
        age, limit = self._history[-1].time - time, self._settings.max_age
        if abs(age) > limit:
            self._refuse(
                f"it is stamped {abs(age):.3g} s {'before' if age > 0 else 'after'} the newest joint state, "
                f"and cloud.max_age is {limit:g}. Look at the camera's delay, and at its clock"
            )
        elif age < 0:
            self._early = message
        elif time >= self._history[0].time:
            self._worker.give(message, self._position_at(time))

    def _position_at(self, time: float) -> Joints:
        after = self._history[-1]
        for before in reversed(self._history):
            if before.time <= time:
                break
            after = before
        first, second = np.unwrap([before.q, after.q], axis=0)  # A reading may wrap at ±π.
        return first + np.interp(time, [before.time, after.time], [0, 1]) * (second - first)

    def _prepare(self, message: PointCloud2, q: Joints) -> None:
        settings, cell, known = self._settings, self._session.cell, self._session.shapes
        assert cell is not None
        try:
            pose = self._pose(message.header).astype(np.float32)
            rotation, shift = pose[:3, :3], pose[:3, 3]
            with np.errstate(invalid="ignore", over="ignore"):
                points = np.einsum("ij,kj->ki", rotation, points_of(message)) + shift
            kept = without_arm(points, cell, q, settings.padding, touching=known)
            # A camera that shows only the scene's own shapes works. One that shows only the arm is blind.
            if not (len(kept) or settings.allow_empty or len(without_arm(points, cell, q, settings.padding))):
                raise InputError("it is empty: it has no points, or only holes and the arm's own")
            cloud = cloud_of(kept, seconds_of(message.header), settings, allow_empty=True)
        except InputError as error:
            self._refuse(str(error))
            return
        self.cell, self.problem = cell.with_cloud(cloud), ""
        if self._obstacles.get_subscription_count():
            self._obstacles.publish(cloud_message((kept - shift) @ rotation, message.header))

    def _refuse(self, why: str) -> None:
        self.problem = f"The last point cloud was refused: {why.removesuffix('.')}."
