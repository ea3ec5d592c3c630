"""The guard: send a command only if the robot could still be stopped in the clear afterwards.

`init`, `step` and `reset` are pure, and work under `jit`, `vmap` and `scan`. docs/guard.md has the theorem.
"""

from mfcbf_jax.guard.tick import GuardInfo, GuardState, init, reset, step

__all__ = ["GuardInfo", "GuardState", "init", "reset", "step"]
