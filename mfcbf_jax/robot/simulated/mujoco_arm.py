"""A rigid-body UR5e in MuJoCo, under a joint velocity controller of its own.

Lengths, link masses and torque limits are those in Universal Robots' ROS 2 description package. Mass
distribution, rotor inertia, friction and gains are plausible values, not measurements.
"""

import math

import numpy as np

from mfcbf_jax.cbf.ramp import ramp_towards
from mfcbf_jax.errors import InputError
from mfcbf_jax.robot.interface import UR_LIMITS, Joints, State
from mfcbf_jax.robot.simulated.base import UR_HOME, SimulatedRobot, checked_pose

_A = (0, -0.425, -0.3922, 0, 0, 0)
_D = (0.1625, 0, 0, 0.1333, 0.0997, 0.0996)
_TWIST = (90, 0, 0, 90, -90, 0)
_MASS = (3.761, 8.058, 2.846, 1.37, 1.3, 0.365)
_SIDEWAYS = (0, 0.138, 0.007, 0, 0, 0)
_TORQUE = (150, 150, 150, 28, 28, 28)
_ROTOR = (2.0, 2.0, 2.0, 0.4, 0.4, 0.4)  # kg·m², seen from the joint
_DRY_FRICTION = (5.0, 5.0, 5.0, 0.8, 0.8, 0.8)  # N·m
_VISCOUS = (8.0, 8.0, 8.0, 1.0, 1.0, 1.0)  # N·m·s

# PI on the velocity error, on top of gravity compensation. It knows nothing of inertia or friction.
_PROPORTIONAL = np.array([500.0, 600.0, 400.0, 60.0, 60.0, 60.0])
_INTEGRAL = 25 * _PROPORTIONAL
_SMOOTHING = 0.015  # s: the lag of its reference filter
_NOISE = 0.001  # rad/s, on the reported velocity
_MAX_PAYLOAD = 20.0


class MujocoArm(SimulatedRobot):
    """`payload` is in kg at the flange. `acceleration` ramps commands as speedJ does; None passes them on."""

    joints = 6
    unit = "rad/s"
    ur_model = "ur5e"
    max_speed = math.pi
    position_limit = UR_LIMITS.clip(max=2 * math.pi)
    period = 0.002

    def __init__(
        self,
        pose: Joints | None = None,
        *,
        payload: float = 1.0,
        acceleration: float | None = 5.0,
        seed: int = 0,
    ) -> None:
        try:
            import mujoco
        except ImportError:
            raise InputError("robot=mujoco needs the mujoco package: pip install mujoco") from None
        if not isinstance(payload, int | float) or not 0 <= payload <= _MAX_PAYLOAD:
            raise InputError(f"The robot's payload must be from 0 to {_MAX_PAYLOAD:g} kg, not {payload!r}.")
        if acceleration is not None and not (
            isinstance(acceleration, int | float) and 0 < acceleration <= 40
        ):
            raise InputError(
                f"The robot's acceleration must be above 0 and at most 40, not {acceleration!r}."
            )
        self.acceleration = acceleration
        self.model = mujoco.MjModel.from_xml_string(_model_xml(payload, self.period))
        self.data = mujoco.MjData(self.model)
        self.data.qpos[:] = UR_HOME if pose is None else checked_pose(pose, 6)
        mujoco.mj_forward(self.model, self.data)
        self._step = mujoco.mj_step
        self._q, self._velocity, self._torque = self.data.qpos, self.data.qvel, self.data.ctrl
        self._random = np.random.default_rng(seed)
        self._ramped, self._reference, self._integral = np.zeros((3, 6))
        self._windup = 0.25 * np.array(_TORQUE)
        self._blend = 1 - math.exp(-self.period / _SMOOTHING)
        self._ticks = 0
        self._state = State(0.0, self._q.copy(), np.zeros(6))

    def read(self) -> State:
        return self._state

    def send(self, velocity: Joints) -> None:
        self._ramped = ramp_towards(
            self._ramped, np.array(velocity), (self.acceleration or math.inf) * self.period
        )
        self._reference += self._blend * (self._ramped - self._reference)
        integral = self._integral + _INTEGRAL * self.period * (self._reference - self._velocity)
        self._integral = np.minimum(np.maximum(integral, -self._windup), self._windup)
        # The actuator subtracts its gain times the velocity, so that the integrator treats it implicitly.
        self._torque[:] = _PROPORTIONAL * self._reference + self._integral
        self._step(self.model, self.data)
        self._ticks += 1
        measured = self._velocity + self._random.normal(0, _NOISE, 6)
        self._state = State(self._ticks * self.period, self._q.copy(), measured)


def _model_xml(payload: float, period: float) -> str:
    """One body for each Denavit-Hartenberg frame, with its link as a uniform capsule."""
    bodies, actuators, placement = "", "", ""
    for k in range(6):
        a, d, side = _A[k], _D[k], _SIDEWAYS[k]
        bodies += f"""
        <body {placement} gravcomp="1">
          <joint name="{k}" axis="0 0 1" armature="{_ROTOR[k]}" frictionloss="{_DRY_FRICTION[k]}"
            damping="{_VISCOUS[k]}" actuatorfrcrange="-{_TORQUE[k]} {_TORQUE[k]}" actuatorgravcomp="true"/>
          <geom type="capsule" size="0.045" fromto="0 0 {side} {a} 0 {d + side}" mass="{_MASS[k]}"/>"""
        actuators += f'<general joint="{k}" biastype="affine" biasprm="0 0 -{_PROPORTIONAL[k]}"/>'
        placement = f'pos="{a} 0 {d}" euler="{_TWIST[k]} 0 0"'
    return f"""
    <mujoco model="UR5e">
      <option timestep="{period}" integrator="implicitfast"><flag contact="disable"/></option>
      <worldbody>{bodies}
        <site name="flange" {placement}/>
        <geom type="sphere" size="0.05" pos="0 0 {_D[5] + 0.05}" mass="{payload}"/>
      {"</body>" * 6}</worldbody>
      <actuator>{actuators}</actuator>
    </mujoco>"""
