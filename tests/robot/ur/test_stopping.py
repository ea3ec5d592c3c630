"""How fast each model goes, and how the emulated arm stops by itself."""

import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.robot.ur.emulated_controller import EmulatedController
from mfcbf_jax.robot.ur.survey import joint_speeds


class Ideal:
    joints, period, state = 6, 0.002, mf.State(0.0, np.zeros(6), np.zeros(6))

    def read(self):
        return self.state

    def send(self, velocity):
        self.state = mf.State(0.0, self.state.q + 0.002 * velocity, velocity)


@pytest.mark.parametrize(
    ("settings", "speed", "delay", "seconds"),
    [
        ({}, np.pi, 0.024, 0.5),
        ({"cb3": True, "model": "ur10"}, np.radians(120), 0.024, 0.5),
        ({"braking": 10, "braking_delay": 0}, 2, 0, 0.2),
    ],
)
def test_after_a_watchdog_trip_the_arm_stops_as_gently_as_its_manual_allows(settings, speed, delay, seconds):
    controller = EmulatedController(Ideal(), **settings)
    controller.load_program()
    controller.write({"input_int_register_0": 35, "input_double_register_0": 5.0})
    controller.tick()
    controller.write(
        {"input_int_register_0": 9, "input_double_register_0": speed, "input_double_register_6": 40}
    )
    while controller.outputs["runtime_state"] == 2:
        began, start = controller.time, controller.state.q[0]
        controller.tick()
    while controller.state.velocity[0] > 1e-9:
        controller.tick()
    assert controller.time - began == pytest.approx(delay + seconds, abs=1e-9 + controller.period)
    coasted = controller.state.q[0] - start
    assert coasted == pytest.approx(speed * (delay + seconds / 2), abs=0.6 * speed * controller.period)


@pytest.mark.parametrize(
    ("model", "elbow"),
    [("ur20", 150), ("ur30", 150), ("", 150), ("ur10", 180), ("ur16e", 180), ("ur5e", 180)],
)
def test_an_elbow_is_never_taken_for_faster_than_it_is(model, elbow):
    assert np.degrees(joint_speeds(model)[2]) == pytest.approx(elbow)
