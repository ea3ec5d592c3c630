from itertools import product

import numpy as np

from mfcbf_jax.report.sweep_table import Job, draw_heat_map, heat_map


def test_the_heat_map_puts_each_job_in_its_cell():
    jobs = [
        Job(
            {"a": str(a), "b": str(b), "c": str(c)},
            {"same": 1, "h": a + b + c - 112, "crossed": a + b + c < 112},
        )
        for a, b, c in product((100, 200), (10, 20), (1, 2, 3))
    ]
    jobs[4] = Job(jobs[4].settings, {}, "broke")
    axes = heat_map(jobs, "title").axes[0]
    expected = [[-1, 0, 1], [9, np.nan, 11], [99, 100, 101], [109, 110, 111]]
    np.testing.assert_array_equal(axes.images[0].get_array().filled(np.nan), expected)
    assert [label.get_text() for label in axes.get_yticklabels()] == [
        "100, 10",
        "100, 20",
        "200, 10",
        "200, 20",
    ]
    marked = {text.get_text(): text.get_position() for text in axes.texts}
    assert marked["-1\ncrossed"] == (0, 0) and marked["failed"] == (1, 1) and len(axes.patches) == 1


def test_labels_stay_text_and_no_numbers_give_no_picture(tmp_path):
    assert draw_heat_map(tmp_path / "a.png", [Job({r"$\bad$": r"$\worse$"}, {r"$\h$": 1.0})], "title")
    assert draw_heat_map(tmp_path / "b.png", [Job({}, {"h": 1.0})], "title")
    assert not draw_heat_map(tmp_path / "c.png", [Job({"a": "1"}, {"h": None, "ok": True})], "title")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "b.png"]
