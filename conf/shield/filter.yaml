# The paper's filter. Any other argument of filter_shield may be added, as in +shield.weight=[1,10].
_target_: mfcbf_jax.filter_shield
name: filter
alpha: 1.0
margin: 0.0
epsilon: null
