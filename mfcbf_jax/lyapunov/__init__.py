"""The paper's learner. Arrays in, arrays out.

network     L from the network, P = LLᵀ, and V = eᵀPe
decay       the condition V̇ + λV ≤ ε, the ε that it needs, and the λ that a V proves
training    the hinge loss, and one training run of any candidate V
quadratic   the same run for V = eᵀPe, many times quicker because that is linear in P
bisection   Algorithm 1, over vmapped seeds
bounds      Lemma 1, and the exact bound
learner     all of these together
"""
