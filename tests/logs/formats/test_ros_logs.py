import json
import sqlite3
from contextlib import closing
from functools import cache

import numpy as np
import pytest
from mcap.writer import Writer
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from mfcbf_jax import InputError
from mfcbf_jax.logs import read_log

EPOCH = 1_700_000_000 * 10**9
JOINT_STATE, ARRAY = "sensor_msgs/msg/JointState", "std_msgs/msg/Float64MultiArray"
STATE = "control_msgs/msg/JointTrajectoryControllerState"
POINT = "trajectory_msgs/JointTrajectoryPoint"


@cache
def types(ros1, jazzy=False):
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    points = ("reference", "feedback", "error", "output") if jazzy else ("desired", "actual", "error")
    fields = [f"{POINT} {point}" for point in points] + ["float64 speed_scaling_factor"] * jazzy
    state = "\n".join(["std_msgs/Header header", "string[] joint_names", *fields])
    store.register(get_types_from_msg(state, STATE))
    store.register(get_types_from_msg("float64 a\nfloat64 b", "shop/msg/Pair"))
    return store


def message(store, kind, values):
    """Fields that `values` does not give are zero or empty."""
    fields = {}
    for name, (node, detail) in store.fielddefs[kind][1]:
        if node == Nodetype.NAME:
            fields[name] = message(store, detail, values.get(name, {}))
        elif node == Nodetype.BASE:
            fields[name] = values.get(name, "" if detail[0] == "string" else 0)
        elif detail[0][1][0] == "float64":
            fields[name] = np.array(values.get(name, np.zeros(detail[1])), float)
        else:
            fields[name] = values.get(name, [])
    return store.types[kind](**fields)


def bag(path, topics, jazzy=False):
    """`topics` maps (topic, type) to (seconds, fields) pairs."""
    ros1 = path.suffix == ".bag"
    store = types(ros1, jazzy)
    plugin = rosbag2.StoragePlugin.MCAP if path.name == "mcap" else rosbag2.StoragePlugin.SQLITE3
    serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
    with rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=9, storage_plugin=plugin) as writer:
        records = []
        for (topic, kind), messages in topics.items():
            connection = writer.add_connection(topic, kind, typestore=store)
            records += [(EPOCH + round(t * 1e9), connection, message(store, kind, x)) for t, x in messages]
        for stamp, connection, content in sorted(records, key=lambda record: record[0]):
            writer.write(connection, stamp, serialize(content, connection.msgtype))
    return path


def joint_states(steps, names=("joint1", "joint2")):
    """In an order that changes, with a gripper's messages in between."""
    for k, (t, v) in enumerate(zip(steps.time, steps.velocity, strict=True)):
        order = slice(None, None, 1 if k % 3 else -1)
        yield t, {"name": list(names[order]), "velocity": v[order]}


def commands(steps):
    return [(t + 2e-4, {"data": u}) for t, u in zip(steps.time[::5], steps.command[::5], strict=True)]


@pytest.mark.parametrize("name", ["ros1.bag", "sqlite", "mcap"])
def test_joint_states_are_followed_by_name(name, steps, tmp_path):
    topics = {
        ("/joint_states", JOINT_STATE): joint_states(steps),
        ("/velocity/commands", ARRAY): commands(steps),
    }
    path = bag(tmp_path / name, topics)
    for given in [path, *path.glob(f"{name}*.*")]:
        steps.check(log := read_log(given))
        assert (log.names, log.origin, log.warnings) == (("joint1", "joint2"), "own", ())


@pytest.mark.parametrize("encoding", ["ros1", "cdr", "json", "protobuf"])
def test_mcap_files_that_ros_2_did_not_write(encoding, steps, tmp_path):
    store = types(encoding == "ros1")
    serialize = store.serialize_ros1 if encoding == "ros1" else store.serialize_cdr
    language = {"ros1": "ros1msg", "cdr": "ros2msg", "json": "jsonschema"}.get(encoding, encoding)
    writer = Writer(str(path := tmp_path / "log.mcap"))
    writer.start(profile="ros1" * (encoding == "ros1"))
    for topic, kind, messages in (
        ("/state", JOINT_STATE, joint_states(steps)),
        ("/cmd", ARRAY, commands(steps)),
    ):
        definition, _ = store.generate_msgdef(kind, ros_version=1 if encoding == "ros1" else 2)
        schema = writer.register_schema(kind.replace("/msg", ""), language, definition.encode())
        channel = writer.register_channel(topic, encoding, schema)
        for t, values in messages:
            data = (
                json.dumps(values, default=list).encode()
                if encoding == "json"
                else serialize(message(store, kind, values), kind)
            )
            writer.add_message(channel, EPOCH + round(t * 1e9), bytes(data), 0)
    writer.finish()
    if encoding == "protobuf":
        with pytest.raises(InputError, match="encoded as protobuf"):
            read_log(path)
    else:
        steps.check(read_log(path))


def test_an_unnamed_command_is_for_the_arm_and_not_its_gripper(steps, tmp_path):
    names = ["arm_finger_joint1", "arm_joint1", "arm_joint2"]
    states = [
        (t, {"name": names, "velocity": [0, *v]}) for t, v in zip(steps.time, steps.velocity, strict=True)
    ]
    topics = {("/joint_states", JOINT_STATE): states, ("/vel/cmd", ARRAY): commands(steps)}
    steps.check(read_log(bag(tmp_path / "a.bag", topics)))


def test_only_standard_messages_are_known_to_be_in_si_units(steps, tmp_path):
    topics = {
        (topic, "shop/msg/Pair"): [(t, {"a": 1000 * x[0]}) for t, x in zip(steps.time, values, strict=True)]
        for topic, values in (("/in", steps.command), ("/out", steps.velocity))
    }
    with pytest.raises(InputError, match="nothing gives its unit"):
        read_log(bag(tmp_path / "a.bag", topics), columns={"command": "/in/a", "velocity": "/out/a"})


def test_named_commands_choose_their_joints_among_several_publishers(steps, tmp_path):
    names = ("ur_shoulder_lift_joint", "ur_elbow_joint")
    gripper = [(t + 1e-3, {"name": ["finger"], "velocity": [9]}) for t in steps.time[::7]]
    sent = [(t, {"name": list(names[::-1]), "velocity": x["data"][::-1]}) for t, x in commands(steps)]
    topics = {
        ("/joint_states", JOINT_STATE): [*joint_states(steps, names), *gripper],
        ("/cmd", JOINT_STATE): sent,
    }
    steps.check(log := read_log(bag(tmp_path / "arm.bag", topics)))
    assert log.joints == (1, 2)
    assert read_log(tmp_path / "arm.bag", joints=["ur_elbow_joint"]).joints == (2,)


def test_an_unnamed_command_in_another_order_is_refused(steps, tmp_path):
    states = joint_states(steps, ("pan", "lift"))
    path = bag(
        tmp_path / "a.bag", {("/joint_states", JOINT_STATE): states, ("/vel/cmd", ARRAY): commands(steps)}
    )
    with pytest.raises(
        InputError, match=r"order /joint_states/velocity.pan, .* columns.velocity="
    ) as refusal:
        read_log(path)
    typed = dict(word.removeprefix("columns.").split("=") for word in str(refusal.value).split()[-2:])
    steps.check(read_log(path, columns=typed))


def test_controller_state_in_a_bag_without_definitions_uses_its_own_stamps(steps, tmp_path):
    late = np.sort(steps.time + np.random.default_rng(0).uniform(0, 0.01, 300))
    states = [
        (
            late[k],
            {
                "header": {"stamp": {"sec": 5, "nanosec": 2_000_000 * k}},
                "joint_names": ["a", "b"],
                "desired": {"velocities": steps.command[k], "positions": [1, 2]},
                "actual": {"velocities": steps.velocity[k]},
                "error": {"velocities": [3, 4]},
            },
        )
        for k in range(300)
    ]
    file = next(bag(tmp_path / "sqlite", {("/arm/state", STATE): states}).glob("*.db3"))
    with closing(sqlite3.connect(file)) as database, database:
        database.execute("DELETE FROM message_definitions")
        database.execute("UPDATE topics SET type_description_hash = ''")
    steps.check(log := read_log(file))
    assert log.origin == "controller" and "If it commands positions" in log.warnings[0]


def controller_states(steps, output):
    """`output` maps each array of the controller's output to a factor on its reference."""
    target, position = (0.002 * np.cumsum(x, axis=0) for x in (steps.command, steps.velocity))
    states = []
    for k, t in enumerate(steps.time):
        reference = {"positions": target[k], "velocities": steps.command[k]}
        state = {
            "joint_names": ["a", "b"],
            "reference": reference,
            "feedback": {"positions": position[k], "velocities": steps.velocity[k]},
            "output": {name: x * reference.get(name, np.ones(2)) for name, x in output.items()},
            "speed_scaling_factor": 0.5,
        }
        states.append((t, state))
    return {("/arm/controller_state", STATE): states}, target, position


@pytest.mark.parametrize(
    ("output", "origin"),
    [({"positions": 1}, "own"), ({"positions": 1, "velocities": 1}, "own"), ({"effort": 1}, "controller")],
)
def test_a_trajectory_controller_that_outputs_no_plain_velocities_takes_positions(
    output, origin, steps, tmp_path
):
    topics, target, position = controller_states(steps, output)
    path = bag(tmp_path / "mcap", topics, jazzy=True)
    for chosen in (None, dict.fromkeys(("command", "velocity"), "/arm/controller_state")):
        log = read_log(path, topics=chosen)
        np.testing.assert_allclose([log.target, log.position], [target, position])
        assert (log.speed_scaling, log.origin) == (0.5, origin)
    assert "does not describe the robot" in read_log(path, command="velocity").warnings[0]


@pytest.mark.parametrize("output", [{"velocities": 1}, {"positions": np.nan, "velocities": 1}])
def test_a_trajectory_controller_that_outputs_velocities_takes_them(output, steps, tmp_path):
    steps.check(log := read_log(bag(tmp_path / "mcap", controller_states(steps, output)[0], jazzy=True)))
    assert (log.target, log.origin, log.warnings) == (None, "own", ())


@pytest.mark.parametrize("velocity", [[np.nan, np.nan], []])
def test_joint_states_without_velocities_give_their_positions(velocity, steps, tmp_path):
    position = 0.002 * np.cumsum(steps.velocity, axis=0)
    states = [
        (t, {"name": ["joint1", "joint2"], "position": q, "velocity": velocity})
        for t, q in zip(steps.time, position, strict=True)
    ]
    path = bag(
        tmp_path / "mcap", {("/joint_states", JOINT_STATE): states, ("/vel/cmd", ARRAY): commands(steps)}
    )
    for topics in (None, {"command": "/vel/cmd", "velocity": "/joint_states"}):
        log = read_log(path, topics=topics)
        np.testing.assert_allclose([log.command, log.position], [steps.command, position])
        assert log.derived and log.target is None


def test_twist_with_odometry(steps, tmp_path):
    def twist(x):
        return {"linear": {"x": x[0]}, "angular": {"z": x[1]}}

    odometry = [{"twist": {"twist": twist(v)}} for v in steps.velocity]
    topics = {
        ("/cmd_vel", "geometry_msgs/msg/Twist"): zip(steps.time, map(twist, steps.command), strict=True),
        ("/odom", "nav_msgs/msg/Odometry"): zip(steps.time, odometry, strict=True),
        ("/joint_states", JOINT_STATE): joint_states(steps),
    }
    steps.check(log := read_log(bag(tmp_path / "mcap", topics)))
    assert (log.names, log.unit) == (("linear.x", "angular.z"), "SI")
    assert "mixes metres and radians" in log.warnings[0]
    assert "not the rates of a position" in log.warnings[1]
    forward = read_log(tmp_path / "mcap", joints=["linear.x"])
    assert (forward.unit, forward.warnings) == ("m/s", ())


def test_any_message_by_field(steps, tmp_path):
    topics = {
        (topic, "shop/msg/Pair"): [
            (t, {"a": a, "b": b}) for t, (a, b) in zip(steps.time, values, strict=True)
        ]
        for topic, values in (("/in", steps.command), ("/out", steps.velocity))
    }
    path, chosen = bag(tmp_path / "a.bag", topics), {"command": "/in", "velocity": "out"}
    with pytest.raises(InputError, match=r"/in  shop/msg/Pair, 300 messages: a, b(.|\n)*topics.command="):
        read_log(path)
    with pytest.raises(InputError, match="/in/a"):
        read_log(path, topics=chosen)
    with pytest.raises(InputError, match="no messages on /typo"):
        read_log(path, topics={"command": "/typo"})
    steps.check(read_log(path, topics=chosen, columns={"command": ["a", "b"], "velocity": "a,b"}))
    steps.check(read_log(path, columns={"command": "/in/*", "velocity": ["/out/a", "/out.b"]}))
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="rosbag reindex"):
        read_log(path)


def test_rostopic_echo(steps, save):
    names = ["header.seq", "header.stamp", "header.frame_id", "name0", "name1", "velocity0", "velocity1"]
    rows = [[round(t * 1e9), 1, 0, "", *x["name"], *x["velocity"]] for t, x in joint_states(steps)]
    sent = [[round(t * 1e9), 0, *x["data"]] for t, x in commands(steps)]
    files = [
        save(["%time", *(f"field.{name}" for name in names)], rows, "joint_states.csv"),
        save(["%time", "field.layout.data_offset", "field.data0", "field.data1"], sent, "command.csv"),
    ]
    steps.check(read_log(files))
    steps.check(read_log(files, columns={"command": "field.data", "velocity": "field.velocity"}))


@pytest.mark.parametrize("velocity", ["/joint_states/j{}/velocity", "/joint_states/velocity[{}]"])
def test_plotjuggler(velocity, steps, save):
    rows = [[f"{1.7e9 + t:.6f}", "", "", *v, 7] for t, v in zip(steps.time, steps.velocity, strict=True)]
    rows += [[f"{1.7e9 + t:.6f}", *x["data"], "", "", ""] for t, x in commands(steps)]
    names = [name.format(k) for name in ("/velocity_controller/commands/data[{}]", velocity) for k in (0, 1)]
    steps.check(
        read_log(save(["__time", *names, "/joint_states/j0/effort"], sorted(rows, key=lambda r: r[0])))
    )
