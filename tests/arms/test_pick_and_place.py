"""The pick-and-place examples, judged by PyBullet's own contacts."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import mfcbf_jax as mf

pytestmark = pytest.mark.slow


@pytest.fixture
def example(monkeypatch):
    """Imports one, with PyBullet connected."""
    pybullet = pytest.importorskip("pybullet")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    client = pybullet.connect(pybullet.DIRECT)
    yield import_module
    pybullet.disconnect(client)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("from_depth", [False, True])
def test_the_guard_lets_the_block_arrive_and_keeps_it_off_the_divider(example, from_depth):
    task, seen = example("pick_and_place"), example("pick_from_depth")
    guard, world = (task.guarded(seen.cell), seen.SeenWorld) if from_depth else (task.guarded(), task.World)
    arrived, hit, _, worst = task.run(guard, 0, 0.0, make=world)
    assert arrived and not hit and worst <= mf.Status.FILTERED
    too_low = next(seed for seed in range(20) if task.run(None, seed, 0.005)[1])
    _, hit, _, worst = task.run(guard, too_low, 0.005, make=world)
    assert not hit and worst <= mf.Status.FILTERED


def test_pybullets_depth_gives_points_on_the_boxes_and_none_on_the_arm(example, monkeypatch):
    task, seen = example("pick_and_place"), example("pick_from_depth")
    monkeypatch.setattr(seen, "NOISE", 0)
    world = seen.SeenWorld()
    points = mf.depth_points(
        world.depth(), seen.INTRINSICS, seen.POSE, task.arm, task.HOME, memory=world.memory
    )
    centers = np.array([*task.CENTERS, task.PICK, [0.8, 0, -0.05]])
    sizes = np.array([*task.SIZES, task.BLOCK, [1.2, 1.4, 0.1]])
    off = np.abs((np.abs(points[:, None] - centers) - sizes / 2).max(axis=2))
    assert off.min(axis=1).max() < 1e-5 and len(set(off.argmin(axis=1))) == len(centers)
