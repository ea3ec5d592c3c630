"""The pick-and-place example, judged by PyBullet's own contacts."""

import runpy
from pathlib import Path

import pytest

import mfcbf_jax as mf


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_the_guard_lets_the_block_arrive_and_keeps_it_off_the_divider():
    pybullet = pytest.importorskip("pybullet")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "pick_and_place.py"))
    client = pybullet.connect(pybullet.DIRECT)
    try:
        run, guard = example["run"], example["guarded"]()
        arrived, hit, _, worst = run(guard, 0, 0.0)
        assert arrived and not hit and worst <= mf.Status.FILTERED
        too_low = next(seed for seed in range(20) if run(None, seed, 0.005)[1])
        _, hit, _, worst = run(guard, too_low, 0.005)
        assert not hit and worst <= mf.Status.FILTERED
    finally:
        pybullet.disconnect(client)
