# Straight for the scenario's goal, with no moving reference and no speed limit.
_target_: mfcbf_jax.scenes.simulation.proportional_controller
name: proportional
gain: 1.0  # 1/s
