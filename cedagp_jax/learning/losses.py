"""What a run's best value says of its settings, though the problem's optimum is unknown."""

import numpy as np


class Records:
    """The two lowest distinct values met on each of `size` problems, which suggest its optimum."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self._lowest, self._precision = np.full((size, 2), np.inf), np.finfo(dtype)

    def decades(self, member: int, best: np.ndarray) -> np.ndarray:
        """log10 of the errors of runs on one problem with the `best` values (n,), less its mean.

        Ranks would do without an optimum, but would trade many small wins for a few wrecked runs.
        A run that failed throughout counts as a decade behind the worst other.
        """
        self._lowest[member] = np.append(np.unique([*self._lowest[member], *best]), np.inf)[:2]
        (lowest, second), finite = self._lowest[member] / 2, np.isfinite(best)  # cannot overflow
        if not finite.any():
            return np.zeros(len(best))
        rounding = max(10 * self._precision.eps * abs(lowest), self._precision.tiny)
        margin = max((second - lowest) / 2, rounding) if np.isfinite(second) else 1
        logs = np.log10(best / 2 - lowest + margin)
        logs = np.where(finite, logs, logs[finite].max() + 1)
        logs -= logs[0]  # so that equal runs come out as exactly zero
        return logs - logs.mean()
