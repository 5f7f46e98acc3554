"""A low-thrust transfer from Earth's orbit to that of Mars, in units of Earth's radius and speed.

The variables are the flight time, then each of ten legs' throttle, then its angle off the tangent.
"""

import math

import numpy as np

MARS = 1.524
THRUST = 0.1
LEGS = 10
STEPS = 3
BOUNDS = [(3, 8)] + [(0, 1)] * LEGS + [(-np.pi, np.pi)] * LEGS


def _rates(state: np.ndarray, outward: float, forward: float) -> np.ndarray:
    radius, climb, speed = state.tolist()
    lift = (speed**2 - 1 / radius) / radius
    return np.array([climb, lift + outward, forward - climb * speed / radius])


def arrival(x: np.ndarray) -> np.ndarray:
    """The final radius, radial speed and tangential speed, by Runge-Kutta."""
    state = np.array([1.0, 0.0, 1.0])
    step = x[0] / LEGS / STEPS
    for throttle, angle in x[1:].reshape(2, LEGS).T.tolist():
        push = THRUST * throttle * math.sin(angle), THRUST * throttle * math.cos(angle)
        for _ in range(STEPS):
            a = _rates(state, *push)
            b = _rates(state + step / 2 * a, *push)
            c = _rates(state + step / 2 * b, *push)
            state = state + step / 6 * (a + 2 * (b + c) + _rates(state + step * c, *push))
    return state


def cost(x: np.ndarray) -> float:
    """The speed change spent, plus three times the miss of the circular orbit."""
    spent = THRUST * x[0] * x[1 : 1 + LEGS].mean()
    return spent + 3 * np.linalg.norm(arrival(x) - [MARS, 0, MARS**-0.5])
