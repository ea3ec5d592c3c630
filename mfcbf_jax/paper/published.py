"""The values printed in Shen, Kim and Sloth, "Towards Data-Driven Model-Free Safety-Critical Control"."""

from typing import NamedTuple

import numpy as np

CITATION = "Shen, Kim and Sloth, “Towards Data-Driven Model-Free Safety-Critical Control”"

# The numerical example: ẋ = Ax, and the λ and Cholesky factor that the paper learns for it.
EXAMPLE_DYNAMICS = np.array([[0.0, 1.0], [-1.0, -2.0]])
EXAMPLE_TRAJECTORIES = 10
EXAMPLE_RATE = 1.5
EXAMPLE_FACTOR = np.array([[0.715, 0.0], [0.609, 0.0819]])

# The UR5e experiment.
TRAINING, HELD_OUT, DELTA = 99, 499, 0.01
RATE, EPSILON, BOUND = 5.0, 0.0274, 0.0739
FACTOR = np.array([[0.418, 0.0], [-0.281, 0.259]])


class Cell(NamedTuple):
    """One entry of Table I: the least h, in radians, of a run with this α and ε."""

    alpha: float
    epsilon: float
    min_h: float

    @property
    def fitted(self) -> bool:
        """Whether our fit of the scenario may see this cell. The others test it."""
        return self.epsilon in (EPSILON, 0.08) or self.alpha in (10, 30)


_EPSILONS = (EPSILON, 0.04, 0.06, 0.07, 0.08)
_SAFE = {
    0.5: (0.0885, 0.1059, 0.1349, 0.1502, 0.1643),
    1.0: (0.0417, 0.0522, 0.0695, 0.0785, 0.0873),
    2.0: (0.0171, 0.0229, 0.0320, 0.0368, 0.0416),
    4.0: (0.007, 0.0104, 0.015, 0.0178, 0.0203),
}
_WITHOUT_MARGIN = {10.0: -0.0011, 20.0: -0.0026, 30.0: -0.0028, 50.0: -0.0026}

TABLE = (
    *(Cell(alpha, *entry) for alpha, row in _SAFE.items() for entry in zip(_EPSILONS, row, strict=True)),
    *(Cell(alpha, 0.0, min_h) for alpha, min_h in _WITHOUT_MARGIN.items()),
)
