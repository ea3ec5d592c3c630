"""What the node says on /diagnostics."""

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from mfcbf_jax.guard._explanation import ExplainedInfo
from mfcbf_jax.integrations.ros2._worker import Worker


class Diagnostics(Worker):
    """`give(level, message, info)` publishes. The guard's words can take many ticks to find."""

    def __init__(self, node: Node) -> None:
        self._node, self._publisher = node, node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._logged = ""
        super().__init__(self._publish)

    def _publish(self, level: bytes, message: str, info: ExplainedInfo | None) -> None:
        values = {}
        if info:
            message = message or info.reason or "The commands pass unchanged."
            values = {name: getattr(info, name) for name in ("status", "h_min", "closest", "error_share")}
        error = message if level == DiagnosticStatus.ERROR else ""
        if error and not self._logged:
            self._node.get_logger().error(error)
        self._logged = error
        pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        status = DiagnosticStatus(level=level, name=self._node.get_name(), message=message, values=pairs)
        report = DiagnosticArray(status=[status])
        report.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(report)
