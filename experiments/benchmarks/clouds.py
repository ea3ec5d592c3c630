"""A depth image made into an obstacle, the guard's tick against it, and the memory over many frames."""

import mmap
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from omegaconf import DictConfig
from scipy.spatial import cKDTree

from mfcbf_jax.arms.cloud import PointCloud, point_cloud
from mfcbf_jax.arms.collision.clearance import arm_clearance
from mfcbf_jax.arms.shapes import box, capsule
from mfcbf_jax.barriers.joint_space import joint_limits
from mfcbf_jax.experiments.benchmarks.guards import certified_lags, jogged
from mfcbf_jax.experiments.benchmarks.rendering import intrinsics_of, looking_at, rendered
from mfcbf_jax.experiments.benchmarks.timing import Timing, interleave
from mfcbf_jax.experiments.benchmarks.whole_arm import HOME, random_cell
from mfcbf_jax.guard.compiled import make_guard
from mfcbf_jax.perception.depth import depth_points
from mfcbf_jax.perception.memory import DepthMemory
from mfcbf_jax.perception.removal import PADDING, body_of
from mfcbf_jax.trials.cells import ARM

_FULL, _SMALL = (640, 480), (64, 48)
_POSE = looking_at([-1.5, 1.2, 1.4], [0, 0, 0.3])
_RESOLUTION, _RATE, _NOISE, _HOLES = 0.01, 25, 0.002, 0.02  # metres, frames a second, metres, of the pixels
_BUILDS, _FRAMES = 15, 4  # that are timed; that a run goes round
_FULL_EVERY, _REMEMBERED_EVERY = 200, 10  # frames, while the memory is watched
_CELL = arm_clearance(ARM, point_cloud([], margin=PADDING, allow_empty=True))
_LIMITS = joint_limits(ARM.lower, ARM.upper)
_FOOT = capsule([0, 0, 0], [0, 0, 0], 0.2)  # The shoulder is always near this much of the table.


def measure(cfg: DictConfig) -> list[Timing]:
    rng, (loop, certificate) = np.random.default_rng(cfg.seed), certified_lags(6, cfg.seed)
    _, balls, rods, crates = typed = random_cell(rng, 50)
    table_and_wall = box([[0, 0, -0.5], [1.1, 0, 0]], [[9, 9, 1], [1, 9, 9]])
    scene = [table_and_wall, capsule(balls.center, balls.center, balls.radius), rods, crates]
    full, small = (rendered([*scene, *body_of(ARM, HOME)], _POSE, *size) for size in (_FULL, _SMALL))

    def frames(copies: int) -> list[list[Any]]:
        seen = (np.vstack([_points(_read(full, rng)) for _ in range(copies)]) for _ in range(_FRAMES))
        return [[_CELL.with_cloud(_cloud(points)), _LIMITS] for points in seen]

    def run(guard: Any, cells: list[Any]) -> tuple:
        """Every run wants the same jogs."""
        jogs, per_tick = np.random.default_rng(cfg.seed), loop.period * _RATE
        return jogged(guard, loop, jogs, cfg.calls, lambda tick: cells[int(tick * per_tick) % len(cells)])

    plain = frames(1)
    guard, among_shapes = make_guard(certificate, plain[0]), [arm_clearance(ARM, typed), _LIMITS]
    watched = _memory(guard, full, small, rng, cfg.frames)
    runs = {
        "50 obstacles": run(make_guard(certificate, among_shapes), [None]),
        "their cloud": run(guard, plain),
        "ten times the points": run(make_guard(certificate, plain[0]), frames(10)),
    }
    ticks = interleave("a guard's tick", {name: replay for name, (_, replay, _) in runs.items()}, cfg.calls)
    return [
        *_builds(_read(full, rng), min(cfg.calls, _BUILDS)),
        *(row._replace(note=runs[row.contender][2]) for row in ticks),
        watched,
    ]


def _read(depth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As a camera gives it: whole millimetres, with noise and holes."""
    noisy = depth + rng.normal(0, _NOISE, depth.shape)
    return (
        np.where((rng.random(depth.shape) < _HOLES) | (depth > 10), 0, 1000 * noisy).round().astype(np.uint16)
    )


def _points(image: np.ndarray, memory: DepthMemory | None = None) -> np.ndarray:
    intrinsics = intrinsics_of(*image.shape[::-1])
    return depth_points(image, intrinsics, _POSE, _CELL, HOME, scale=0.001, touching=_FOOT, memory=memory)


def _cloud(points: np.ndarray) -> PointCloud:
    return point_cloud(points, _RESOLUTION, margin=PADDING)


def _builds(image: np.ndarray, calls: int) -> list[Timing]:
    """The peers start from the points, with the arm gone already and in the layout that each likes best."""
    case, memory, points = "a 640 × 480 frame", DepthMemory(), np.ascontiguousarray(_points(image))
    double, missing = points.astype(float), []
    builds: dict[str, Callable[[int], Any]] = {
        "SciPy's cKDTree": lambda _: cKDTree(double),
        "ours, from the image": lambda _: _cloud(_points(image)),
        "ours, with a DepthMemory": lambda _: _cloud(_points(image, memory)),
        "ours, from the points": lambda _: _cloud(points),
    }
    for name, module, build in [
        ("pykdtree", "pykdtree.kdtree", lambda peer, _: peer.KDTree(points)),
        ("Coal's octree", "coal", lambda peer, _: peer.makeOctree(double, _RESOLUTION)),
    ]:
        try:
            builds[name] = partial(build, import_module(module))
        except ImportError as error:
            missing.append(Timing(case, name, np.empty(0), f"skipped: {error.name} is not installed"))
    first, *others = interleave(case, builds, calls, turn=1)
    return [first._replace(note=f"{len(points):,} points"), *others, *missing]


def _memory(guard: Any, full: np.ndarray, small: np.ndarray, rng: np.random.Generator, frames: int) -> Timing:
    """Each frame is new, and goes from the image to a tick. Most are small, to keep this short."""
    row, pages = Timing("frame after frame", "mostly 64 × 48", np.empty(frames)), Path("/proc/self/statm")
    if not pages.exists():
        return row._replace(seconds=np.empty(0), note="skipped: the memory is read from Linux's /proc")
    memory, megabytes = DepthMemory(), np.empty(frames)
    for index in range(frames):
        image, began = _read(small if index % _FULL_EVERY else full, rng), perf_counter()
        points = _points(image, None if index % _REMEMBERED_EVERY else memory)
        guard(HOME, 0 * HOME, [_CELL.with_cloud(_cloud(points)), _LIMITS])
        row.seconds[index] = perf_counter() - began
        megabytes[index] = int(pages.read_text().split()[1]) * mmap.PAGESIZE / 1e6
    early, late = (megabytes[: frames // 5 + 1].max(), megabytes[-(frames // 5 + 1) :].max())
    return row._replace(
        note=f"the process holds at most {early:.0f} MB in the first fifth of {frames:,} frames, and "
        f"{late:.0f} MB in the last"
    )
