"""The verdict of `learn`, in millimetres on an arm."""

import re

import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.certify.response._verdict import levers_of, millimetres
from mfcbf_jax.logs import write_log


def test_the_errors_of_a_stretched_planar_arm_add_up_at_its_tip():
    arm = mf.dh_arm([0, 0], [0.4, 0.3], [0, 0], radius=0.02)
    assert millimetres(levers_of(arm, np.zeros(2)), np.array([0.01, 0.02])) == pytest.approx(13, rel=0.02)


def test_learn_gives_it_for_the_joints_of_a_scenes_arm_that_the_log_covers(mfcbf, lag_log, tmp_path):
    """The base alone moves the arm by its error times the arm's radius, over 0.5 m in this scene."""
    write_log(tmp_path / "log.csv", lag_log(rates=(20,), trials=12, period=0.008))
    code, text = mfcbf("learn", "log.csv", "scenario=cell", "learner.seeds=1", "out=out")
    assert code == 0 and "start pose" in text, text
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    at_rest = float(re.search(r"([\d.]+) mm at rest", page)[1])
    floor = mf.load_certificate(tmp_path / "out" / "certificate.json").response.bound.floor[0]
    assert 500 * floor < at_rest < 800 * floor
