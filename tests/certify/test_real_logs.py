"""`mfcbf learn` on logs that other people recorded."""

import numpy as np
import pytest

from mfcbf_jax import load_certificate

STEP_COLUMNS = ("columns.time=0", "columns.command=20:26", "columns.velocity=8:14")


@pytest.fixture
def learn(mfcbf, real_logs, tmp_path):
    def run(files, *options):
        code, text = mfcbf("learn", *(real_logs / name for name in files.split()), *options, "out=learned")
        written = tmp_path / "learned" / "certificate.json"
        assert written.exists() == (code == 0), text
        return code, text, load_certificate(written) if code == 0 else None

    return run


@pytest.mark.slow
def test_ur5_ramps(learn):
    columns = ("join=true", "columns.time=0", "columns.command=1:7", "columns.velocity=8:14")
    _, text, certificate = learn("ur5_fast_target.csv ur5_fast_actual.csv", *columns)
    assert 16 <= certificate.alpha <= 29
    assert 3.5 <= certificate.lyapunov.decay_rate <= 14
    assert certificate.joints == (0, 1, 2, 3, 4, 5)
    assert "never jumps" in text and "controller's own ramp" in text and "Too few trajectories" in text


def test_ur5_step(learn):
    _, text, certificate = learn("ur5_speedj_step.txt", *STEP_COLUMNS)
    assert 2.5 <= certificate.alpha <= 4.5
    assert (certificate.joints, certificate.joints_not_excited) == ((0,), (1, 2, 3, 4, 5))
    assert "not excited" in text


@pytest.mark.slow
def test_kinova(learn):
    columns = ("join=true", "columns.time=0", "columns.command=1:8", "columns.velocity=8:15")
    _, text, certificate = learn("kinova_time.csv kinova_command.csv kinova_velocity.csv", *columns)
    assert 13 <= certificate.alpha <= 18
    assert certificate.lyapunov is None and "never held" in text


def test_frozen_feedback_and_the_cut_that_it_suggests(learn):
    code, text, _ = learn("ur5_frozen_feedback.txt", *STEP_COLUMNS)
    assert code == 3 and "froze at 3.528 s" in text and "0.436" in text
    cut = next(word.rstrip(",") for word in text.split() if word.startswith("end="))
    code, _, certificate = learn("ur5_frozen_feedback.txt", *STEP_COLUMNS, cut, "joints=[0]")
    assert code == 0 and certificate.joints == (0,)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ur3_gentle_move.csv", "ripple"),
        ("ur3_simulator.csv", "probably a simulator"),
        ("ur5e_at_rest.csv", "Nothing moves"),
    ],
)
def test_logs_that_show_no_rate(learn, name, cause):
    code, text, _ = learn(name)
    assert code == 3 and cause in text and "mfcbf collect" in text


def test_a_turtlebot_whose_odometry_ripples(learn):
    _, _, certificate = learn("turtlebot3", "topics.command=/cmd_vel", "topics.velocity=/odom", "joints=[0]")
    assert 0.5 < certificate.alpha <= 1.5 and certificate.data.unit == "m/s" and certificate.response


@pytest.mark.slow
def test_a_lerobot_data_set_is_positions_in_a_unit_that_is_asked_for(learn):
    code, text, _ = learn("so101_lerobot")
    assert code == 2 and "units.position=" in text
    code, text, _ = learn(
        "so101_lerobot",
        "columns.command=action",
        "columns.velocity=observation.state",
        "units.velocity=deg/s",
    )
    assert code in (2, 3) and "command=position" in text
    _, text, certificate = learn("so101_lerobot", "units.position=deg")
    assert (certificate.data.command, certificate.joints) == ("position", (0, 1, 2, 3, 4))
    assert "gripper" in text and "4 trials" in text
    assert certificate.alpha < 1 / (np.e * 4 / 30)  # what a pure delay of four frames allows
