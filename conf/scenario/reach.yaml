# A UR5e is told to reach through a crate at full speed, and then to come back. `mfcbf demo movie=true` draws it.
start: [0, -1.9, 1.3, -1.0, -1.57, 0]
goal: [[0, -0.1, 1.3, -1.0, -1.57, 0], [0, -1.9, 1.3, -1.0, -1.57, 0]]
reference_speed: 0.9
gain: 8.0
max_speed: 0.9
duration: 4.8
arm:
  model: ur5e
  capsules:
    gripper: {start: [0, 0, 0.04], end: [0, 0, 0.13], radius: 0.04}
cell:
  table: {shape: plane, point: [0, 0, 0], normal: [0, 0, 1]}
  crate: {shape: box, center: [-0.8, -0.13, 0.13], size: [0.5, 0.6, 0.26]}
