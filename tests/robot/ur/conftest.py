import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.robot.simulated.plant_robot import LoopRobot
from mfcbf_jax.robot.ur.emulated_controller import EmulatedController
from mfcbf_jax.sim.loops import make_loop


@pytest.fixture(scope="session")
def servo_certificate(tmp_path_factory):
    """Of the emulator's servoJ, ticked here with no link between, whose targets come late at random."""
    controller, random, rows = (
        EmulatedController(LoopRobot(make_loop(6, lag=0.019))),
        np.random.default_rng(0),
        [],
    )
    controller.load_program()
    for trial in range(12):
        for speed in [np.zeros(6), *random.uniform(-0.6, 0.6, (2, 6)).clip(-0.5, 0.5), np.zeros(6)]:
            late = random.integers(1, 8)
            for _ in range(300 if speed.any() or (rows and rows[-1][0] == trial) else 5):
                rows.append((trial, (rows[-1][1] if rows else 0) + 0.002 * speed, controller.state.q))
                arguments = [*rows[-min(late, len(rows))][1], 0, 0, 0.002, 0.1, 300]
                controller.write(
                    {"input_int_register_0": 11}
                    | {f"input_double_register_{k}": x for k, x in enumerate(arguments)}
                )
                controller.tick()
    trial, target, position = map(np.array, zip(*rows, strict=True))
    path = tmp_path_factory.mktemp("servo") / "certificate.json"
    log = mf.log_from_positions(0.002 * np.arange(len(rows)), target, position, trial=trial)
    mf.save_certificate(mf.learn_certificate(log), path)
    return path
