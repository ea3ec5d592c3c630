"""From steps to a guarded run, through the real client, on an arm that shares nothing with the twin."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

GUIDE = Path(__file__).parents[2] / "docs" / "robot.md"
CENTER, RADIUS, GOAL = np.array([-0.18, 0.03]), 0.07, np.array([-0.35, 0.0])


@pytest.mark.slow
def test_collect_learn_and_run_pass_an_obstacle_that_an_unfiltered_run_hits(mujoco_emulator, mfcbf, table):
    ur = mujoco_emulator

    def succeed(*words):
        code, text = mfcbf(*words)
        assert code == 0, text

    def run(out, *words):
        """The least h and the distance left, from the arm's true motion."""
        succeed("run", "learned/certificate.json", "pass.yaml", *ur.options, f"out={out}", *words)
        times, motion = table(Path(out, "log.csv"))["timestamp"], ur.motion(until=ur.now() + 0.1)
        q = motion["actual_q"][motion["timestamp"] >= times[0]][:, [1, 3]]
        least = np.linalg.norm(q - q[0] - CENTER, axis=1).min() - RADIUS
        result = json.loads(Path(out, "result.json").read_text())
        assert abs(result["min_h"] - least) < 0.01 and not result["stalled"]
        print(f"{out}: least h {least:.4f}")
        return least, np.linalg.norm(q[-1] - q[0] - GOAL)

    succeed("collect", *ur.options, "joints=[1,3]", "speed=0.4", "hold=0.35", "trials=16", "out=steps")
    succeed("learn", "steps/log.csv", "learner.seeds=1", "learner.epochs=50", "out=learned")
    obstacle = {"shape": "sphere", "center": CENTER.tolist(), "radius": RADIUS}
    scenario = {
        "start": [0, 0],
        "goal": GOAL.tolist(),
        "gain": 4,
        "duration": 3,
        "obstacles": {"ball": obstacle},
    }
    Path("pass.yaml").write_text(json.dumps(scenario))

    least, left = run("guarded")
    assert 0 <= least < 0.06 and left < 0.02
    least, left = run("unguarded", "seconds=1.5", "filter=false")
    assert least < -0.03 and left < 0.02

    example = re.search(r"```python\n(.*?)```", GUIDE.read_text(), re.DOTALL)[1]
    names = {}
    exec(example.replace("mf.MujocoArm()", f"mf.URRobot({ur.host!r}, watchdog=0.3)"), names)
    assert names["result"]["min_h"] > 0 and names["result"]["statuses"]["FILTERED"] > 0
    assert ur.events().count("program started") == 4
