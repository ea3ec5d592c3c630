import numpy as np
import pytest

from mfcbf_jax.errors import InputError
from mfcbf_jax.scenes.parser import parse_scenario

PLAIN = {"start": [0, 0], "goal": [1, 0], "duration": 1}
BALL = {"shape": "sphere", "center": [1, 0], "radius": 0.1}
ARM = {"dh": {"d": [0, 0], "a": [0.5, 0.4], "alpha": [0, 0]}, "radius": 0.03}
BLOCK = {"shape": "box", "center": [2, 0, 0], "size": [0.2, 0.2, 0.2]}


def test_the_reference_passes_each_goal_and_the_command_keeps_its_direction():
    scenario = parse_scenario(PLAIN | {"goal": [[1, 0], [1, 2]], "reference_speed": 0.5, "max_speed": 0.2})
    assert np.array([scenario.reference(t) for t in (1, 3, 99)]) == pytest.approx(
        np.array([[0.5, 0], [1, 0.5], [1, 2]])
    )
    assert scenario.nominal(99, np.zeros(2)) == pytest.approx([0.1, 0.2])


def test_an_obstacle_moves_until_it_stops():
    rod = {"shape": "capsule", "start": [2, 0, 0], "end": [3, 0, 0], "radius": 0.1}
    scenario = parse_scenario(PLAIN | {"arm": ARM, "cell": [rod | {"velocity": [-0.1, 0, 0], "until": 2}]})
    assert scenario.moving
    for time, gap, speed in ((1, 0.87, -0.1), (5, 0.77, 0)):
        [clearance] = scenario.barriers(time)
        assert clearance.distances(scenario.start)[0].min() == pytest.approx(gap)
        assert clearance.obstacles[0].velocity[0, 0] == speed


def test_an_obstacle_ignores_only_the_capsules_that_it_names():
    scenario = parse_scenario(PLAIN | {"arm": ARM, "cell": {"part": BLOCK | {"ignore": "a1"}, "wall": BLOCK}})
    assert set(scenario.row_names()) == {"a0 to part", "a0 to wall", "a1 to wall"}


def test_an_arms_own_joint_limits_always_hold():
    settings = {"start": [0] * 6, "goal": [0] * 6, "arm": {"model": "ur3"}, "joint_limits": {"upper": 3}}
    limits = parse_scenario(PLAIN | settings).limits
    assert (set(limits.lower), set(limits.upper)) == ({-2 * np.pi}, {3})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"goal": [1]}, "goal: needs 2"),
        ({"obstacle": {}}, "obstacle: there is no such field"),
        ({"duration": float("nan")}, "duration"),
        ({"obstacles": {"b": BALL | {"radius": -1}}}, "obstacles.b.radius"),
        ({"obstacles": {"b": BALL | {"center": [1, 2, 3]}}}, "obstacles.b: needs 2"),
        ({"obstacles": {"b": BLOCK}}, "shape must be one of"),
        ({"cell": {"b": BLOCK}}, "needs an arm"),
        ({"arm": {"model": "ur5e"}}, "start: needs 6"),
        ({"arm": ARM | {"model": "ur5e"}}, "exactly one"),
        ({"arm": ARM | {"radius": None}}, "no capsules"),
        ({"arm": {"urdf": "absent.urdf"}}, "absent.urdf"),
        ({"arm": ARM, "cell": {"b": BALL}}, "cell.b.center"),
        ({"arm": ARM, "cell": {"b": BLOCK | {"ignore": "hand"}}}, "cell.b: ignore takes"),
        ({"arm": ARM, "cell": {"b": BLOCK | {"size": [1, 1, -1]}}}, "cell.b: .* negative"),
    ],
)
def test_a_faulty_scenario_names_the_field(change, message):
    with pytest.raises(InputError, match=message):
        parse_scenario(PLAIN | change)


def test_quoted_numbers_and_non_breaking_spaces_are_read_as_meant():
    typed = {
        "start\u00a0": ["0", "\u00a00"],
        "goal": [1, "\N{MINUS SIGN}0.5\u00a0"],
        "duration": "1e0",
        "max_speed": "0.2",
        "joints": ["3", 5],
        "joint_limits": {"upper": "2"},
        "obstacles": {"ball": {"shape": "sphere\u00a0", "center": [1, 0], "\u00a0radius": "0.1"}},
    }
    scenario = parse_scenario(typed)
    assert scenario.waypoints.tolist() == [[0, 0], [1, -0.5]] and scenario.max_speed.tolist() == [0.2, 0.2]
    assert (scenario.joints, scenario.duration, set(scenario.limits.upper)) == ((3, 5), 1, {2})
    assert scenario.obstacles[0].shapes.radius == pytest.approx(0.1)


@pytest.mark.parametrize("text", ["1,5", "0.2 m", "nan", "", "1_0", "-1"])
def test_other_text_is_no_number(text):
    with pytest.raises(InputError, match="max_speed"):
        parse_scenario(PLAIN | {"max_speed": text})


@pytest.mark.parametrize("name", ["max_speed", "joint_limits"])
def test_an_empty_limit_is_not_silently_no_limit(name):
    assert f"{name} is empty" in parse_scenario(PLAIN | {name: None}).warnings[0]
    assert not parse_scenario(PLAIN | {name: "none"}).warnings and not parse_scenario(PLAIN).warnings


def test_collect_needs_no_goal_or_duration(mfcbf, tmp_path):
    (tmp_path / "room.yaml").write_text("start:\u00a0[0, 0]\nmax_speed:\njoint_limits: {upper: 2}\n", "utf-8")
    code, text = mfcbf("collect", "room.yaml", "trials=1", "out=steps")
    assert code == 0 and "max_speed is empty" in text, text
    code, text = mfcbf("simulate", "room.yaml", "alpha=2")
    assert code == 2 and "goal: this field is required" in text
    with pytest.raises(InputError, match=r"obstacles\.b: moves for ever"):
        parse_scenario({"start": [0, 0], "obstacles": {"b": BALL | {"velocity": [1, 0]}}}, task=False)
