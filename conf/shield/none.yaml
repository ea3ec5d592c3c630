# No protection: every command reaches the simulated robot.
_target_: mfcbf_jax.sim._shields.no_shield
name: none
