"""pick_and_place.py, with a depth camera in place of its boxes: python pick_from_depth.py [RUNS [GIF]]

All of it is simulated. The guard knows of the table, the bin and the divider only from the images.
"""

from typing import Any

import numpy as np
import pick_and_place as task
import pybullet as pb
from PIL import Image

import mfcbf_jax as mf

WIDTH, HEIGHT, FOCAL, NEAR, FAR = 320, 240, 300, 0.1, 3  # pixels, and metres
TICKS, NOISE = 10, 0.001  # between frames; metres
RESOLUTION, PADDING = 0.005, 0.025
VIEW = pb.computeViewMatrix([1.2, -0.1, 0.9], [0.45, 0, 0.15], [0, 0, 1])
LENS = pb.computeProjectionMatrixFOV(np.degrees(2 * np.arctan(HEIGHT / 2 / FOCAL)), WIDTH / HEIGHT, NEAR, FAR)
INTRINSICS = FOCAL, FOCAL, WIDTH / 2, HEIGHT / 2 - 1
POSE = np.linalg.inv(np.reshape(VIEW, (4, 4)).T) @ np.diag([1, -1, -1, 1])  # OpenGL looks along −z, with y up
# The block, and the table round it at both ends of the task. The bin's walls are outside.
TOUCHING = mf.box([task.PICK, task.PLACE], [0.21, 0.25, 0.08])

cell = mf.arm_clearance(task.arm, mf.point_cloud([], allow_empty=True))


class SeenWorld(task.World):
    def __init__(self) -> None:
        super().__init__()
        self.memory, self.random, self.taken = mf.DepthMemory(), np.random.default_rng(0), -np.inf

    def cell(self, grip: bool) -> Any:
        now = (cell.with_load(*task.LOAD) if grip else cell).with_opening(self.read(task.FINGERS).mean())
        if self.time - self.taken > (TICKS - 0.5) * task.PERIOD:
            options = {"padding": PADDING, "touching": TOUCHING, "memory": self.memory}
            points = mf.depth_points(self.depth(), INTRINSICS, POSE, now, self.read(), **options)
            self.cloud, self.taken = mf.point_cloud(points, RESOLUTION, time=self.time), self.time
        return now.with_cloud(self.cloud)

    def depth(self) -> np.ndarray:
        buffer = np.reshape(pb.getCameraImage(WIDTH, HEIGHT, VIEW, LENS)[3], (HEIGHT, WIDTH))
        metres = FAR * NEAR / (FAR - (FAR - NEAR) * buffer) + self.random.normal(0, NOISE, buffer.shape)
        return np.where(metres < 0.9 * FAR, metres, np.nan)

    def picture(self) -> Image.Image:
        """What the camera sees, and beside it the cloud that the guard has, coloured by height."""
        colors = np.array(pb.getCameraImage(WIDTH, HEIGHT, VIEW, LENS)[2], np.uint8).reshape(HEIGHT, WIDTH, 4)
        points = self.cloud.points[self.cloud.points[:, 2].argsort()]
        x, y, z = ((points - POSE[:3, 3]) @ POSE[:3, :3]).T
        rows, columns = (HEIGHT / 2 + FOCAL * y / z).astype(int), (WIDTH / 2 + FOCAL * x / z).astype(int)
        shades = np.array([[200, 200, 200], [90, 140, 210], [30, 60, 130]], np.uint8)
        cloud = np.full((HEIGHT, WIDTH, 3), 255, np.uint8)
        for down, right in np.ndindex(2, 2):
            pixels = (rows + down).clip(0, HEIGHT - 1), (columns + right).clip(0, WIDTH - 1)
            cloud[pixels] = shades[np.digitize(points[:, 2], [0.01, 0.07])]
        return Image.fromarray(np.hstack([colors[..., :3], cloud]))


if __name__ == "__main__":
    pb.connect(pb.DIRECT)
    task.report([task.guarded(cell)], SeenWorld)
