"""One filter call on six joints, NumPy in to NumPy out, beside other ways to get the same command."""

import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.barriers.joint_space import sphere
from mfcbf_jax.cbf.compiled import make_filter
from mfcbf_jax.experiments.benchmarks.timing import Timing, interleave

JOINTS, ALPHA, MAX_SPEED, RADIUS = 6, 2.0, 1.0, 0.3
# What CBFpy recommends. They must be set before JAX starts, so the section runs in a process of its own.
CBFPY_SETTINGS = {
    "JAX_ENABLE_X64": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "OPENBLAS_NUM_THREADS": "1",
}
CBFPY_TOLERANCES = {"qpax": 1e-3, "elastiqp": 1e-5}

Filter = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Problems(NamedTuple):
    centers: np.ndarray
    q: np.ndarray
    u_desired: np.ndarray


def measure(cfg: DictConfig) -> list[Timing]:
    with patch.dict(os.environ, CBFPY_SETTINGS), ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, cfg.calls, cfg.seed).result()


def _measure(calls: int, seed: int) -> list[Timing]:
    rng = np.random.default_rng(seed)
    problems = _problems(rng, 1, calls)
    empty = jax.jit(lambda q, u_desired: u_desired + 0.0)
    safe = make_filter(sphere(problems.centers, RADIUS), ALPHA)
    filters = {"empty jitted call": lambda q, u: np.asarray(empty(q, u)), "mfcbf": lambda q, u: safe(q, u)[0]}
    timings = _race("closed form", filters, problems)
    for count in (20, 200):
        timings += _spheres(_problems(rng, count, calls))
    return timings


def _spheres(problems: Problems) -> list[Timing]:
    case, centers = f"{len(problems.centers)} spheres", problems.centers
    safe = make_filter(sphere(centers, RADIUS), ALPHA, max_speed=MAX_SPEED)
    filters: dict[str, Filter] = {"mfcbf": lambda q, u: safe(q, u)[0]}
    peers: dict[str, Callable[[], Filter]] = {
        "CBFpy, qpax": lambda: _cbfpy(centers, "qpax"),
        "CBFpy, elastiqp": lambda: _cbfpy(centers, "elastiqp"),
        "NumPy, DAQP": lambda: _daqp(centers),
    }
    missing = []
    for name, make in peers.items():
        try:
            filters[name] = make()
        except ImportError as error:
            missing.append(Timing(case, name, np.empty(0), f"skipped: {error.name} is not installed"))

    q, u_desired = problems.q[:200], problems.u_desired[:200]
    answers = {name: np.array(list(map(solve, q, u_desired))) for name, solve in filters.items()}
    notes = {name: f"within {np.abs(u - answers['mfcbf']).max():.0e} of mfcbf" for name, u in answers.items()}
    notes["mfcbf"] = f"changes {(answers['mfcbf'] != u_desired).any(axis=1).mean():.0%} of the commands"
    return [row._replace(note=notes[row.contender]) for row in _race(case, filters, problems)] + missing


def _race(case: str, filters: dict[str, Filter], problems: Problems) -> list[Timing]:
    inputs = list(zip(problems.q, problems.u_desired, strict=True))

    def indexed(solve: Filter) -> Callable[[int], object]:
        return lambda index: solve(*inputs[index])

    return interleave(case, {name: indexed(solve) for name, solve in filters.items()}, len(inputs))


def _problems(rng: np.random.Generator, spheres: int, count: int) -> Problems:
    """Positions up to 0.1 rad from one sphere and outside all, with commands that head for that sphere."""
    centers = rng.uniform(-1, 1, (spheres, JOINTS))
    q, u_desired = np.empty((2, count, JOINTS))
    for index in range(count):
        while True:
            outward = rng.normal(size=JOINTS)
            outward /= np.linalg.norm(outward)
            q[index] = rng.choice(centers) + (RADIUS + rng.uniform(0, 0.1)) * outward
            if np.linalg.norm(q[index] - centers, axis=1).min() > RADIUS:
                break
        u_desired[index] = np.clip(rng.uniform(-1, 1, JOINTS) - outward, -MAX_SPEED, MAX_SPEED)
    return Problems(centers, q, u_desired)


def _cbfpy(centers: np.ndarray, backend: str) -> Filter:
    from cbfpy import CBF, CBFConfig

    __import__(backend)

    class Spheres(CBFConfig):
        def f(self, z: jax.Array) -> jax.Array:
            return jnp.zeros(JOINTS)

        def g(self, z: jax.Array) -> jax.Array:
            return jnp.eye(JOINTS)

        def h_1(self, z: jax.Array) -> jax.Array:
            return jnp.linalg.norm(z - centers, axis=1) - RADIUS

        def alpha(self, h: jax.Array) -> jax.Array:
            return ALPHA * h

    limit = np.full(JOINTS, MAX_SPEED)
    config = Spheres(JOINTS, JOINTS, -limit, limit, solver_tol=CBFPY_TOLERANCES[backend], backend=backend)
    safety_filter = CBF.from_config(config).safety_filter
    return lambda q, u_desired: np.asarray(safety_filter(q, u_desired))


def _daqp(centers: np.ndarray) -> Filter:
    import daqp

    hessian, limit = np.eye(JOINTS), np.full(JOINTS, MAX_SPEED)
    upper = np.concatenate([limit, np.full(len(centers), 1e30)])
    sense = np.zeros(len(upper), np.intc)

    def solve(q: np.ndarray, u_desired: np.ndarray) -> np.ndarray:
        offset = q - centers
        distance = np.sqrt(np.einsum("ij,ij->i", offset, offset))
        lower = np.concatenate([-limit, ALPHA * (RADIUS - distance)])
        return daqp.solve(hessian, -u_desired, offset / distance[:, None], upper, lower, sense)[0]

    return solve
