"""Made-up movement of a wearer's head, as an accelerometer reads it. It is from no real convulsion."""

import numpy as np
from numpy.typing import NDArray

AT_REST_G = np.array([[0.0], [0.28], [0.96]])
"""Gravity, on a head that is a little tilted."""

_JERK_G = (0.3, 0.25, 0.3)


def jerks_g(cycles: NDArray[np.float64]) -> NDArray[np.float64]:
    """Shape (3, samples), without gravity: one sharp jerk and a slower return for each whole cycle."""
    angle = 2 * np.pi * cycles
    return np.outer(_JERK_G, np.sin(angle) + 0.4 * np.sin(2 * angle))
