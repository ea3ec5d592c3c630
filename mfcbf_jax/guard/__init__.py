"""The guard: send a command only if the robot could still be stopped in the clear afterwards.

`init` and `step` are pure, and work under `jit`, `vmap` and `scan`. docs/guard.md states what is guaranteed.
"""

from mfcbf_jax.guard.tick import GuardInfo, GuardState, init, step

__all__ = ["GuardInfo", "GuardState", "init", "step"]
