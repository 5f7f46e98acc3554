"""Eight PI gains for Wood and Berry's distillation column: two coupled loops with dead time."""

import numpy as np

# From reflux and steam (columns) to the purity at the top and the bottom (rows); times in minutes.
GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
LAGS = np.array([[16.7, 21.0], [10.9, 14.4]])
DELAYS = np.array([[1, 3], [7, 3]])
MINUTES = 120
VALVE_LIMIT = 1.0
BOUNDS = [(0, 1.5), (-0.5, 0.5), (-0.5, 0.5), (-0.6, 0)]
BOUNDS += [(0, 0.3), (-0.1, 0.1), (-0.1, 0.1), (-0.15, 0)]


def respond(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Errors and valves each minute, as first one set point steps to 1 and then the other."""
    controller = np.hstack(gains.reshape(2, 2, 2))
    decay = np.exp(-1 / LAGS)
    inflow = (1 - decay) * GAINS
    columns = np.arange(2)
    errors = np.zeros((MINUTES, 2))
    valves = np.zeros((MINUTES + DELAYS.max(), 2))
    paths = np.zeros((2, 2))
    integral = np.zeros(2)
    for minute in range(MINUTES):
        errors[minute] = error = (1, minute >= MINUTES / 2) - paths[:, 0] - paths[:, 1]
        integral += error
        wanted = controller @ np.concatenate([error, integral])
        valves[minute] = np.minimum(np.maximum(wanted, -VALVE_LIMIT), VALVE_LIMIT)
        paths = decay * paths + inflow * valves[minute - DELAYS, columns]  # the past wraps to zeros
    return errors, valves[:MINUTES]


def cost(x: np.ndarray) -> float:
    """The integrated absolute error, plus the valves' travel."""
    errors, valves = respond(x)
    return np.abs(errors).sum() + np.abs(np.diff(valves, axis=0)).sum()
