"""A fit's residuals as the method takes them: at the end of each row of values, padded."""

from collections.abc import Sequence

import numpy as np

Vectors = Sequence[np.ndarray | None]

_LEAST_WIDTH = 128
_MOST_KNOWN = 2**23  # residuals handed to `init`, padding included
_LEAST_KNOWN_ROWS = 200


def padded_width(count: int) -> int:
    """The width is compiled in, so fits of about the same length share one."""
    unit = max(_LEAST_WIDTH, (1 << (count - 1).bit_length()) // 32)
    return max(-(-count // unit), 1) * unit


def with_residuals(values: np.ndarray, vectors: Vectors, width: int) -> np.ndarray:
    """`values`, (n,) or (n, c), and then the `vectors` padded with zeros, or NaN for None."""
    values = values.reshape(len(vectors), -1)
    rows = np.zeros((len(values), values.shape[1] + width))
    rows[:, : values.shape[1]] = values
    for row, vector in zip(rows[:, values.shape[1] :], vectors, strict=True):
        if vector is None:
            row[:] = np.nan
        else:
            row[: len(vector)] = vector
    return rows


def worth_knowing(values: np.ndarray, inside: np.ndarray, width: int) -> np.ndarray:
    """The places, in order, of all the earlier `values`, or of the best if they are too many.

    Those `inside` (n,) the box come first, and among them those that break no constraint.
    """
    values = values.reshape(len(inside), -1)
    violations = np.maximum(values[:, 1:], 0).max(axis=1, initial=0)
    order = np.lexsort((values[:, 0], violations, ~inside, np.isnan(values[:, 0])))
    return np.sort(order[: max(_LEAST_KNOWN_ROWS, _MOST_KNOWN // width)])
