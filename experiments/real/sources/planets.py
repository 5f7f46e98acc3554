"""Orbits of planets, fitted by likelihood to the radial velocities that come with RadVel."""

from pathlib import Path

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem


def orbits(file: str, columns: tuple[int, ...], periods: list, speed: float) -> Problem:
    """Each planet's period, phase, eccentricity, periastron and speed; then offset and jitter.

    `columns` are those of the time, the velocity and its error. No planet pulls by twice `speed`.
    """
    import radvel

    text = Path(radvel.DATADIR, file).read_text().replace(",", " ")
    times, measured, errors = np.loadtxt(text.splitlines()[1:], usecols=columns).T
    times = times - times.mean()

    def misfit(x: np.ndarray) -> float:
        offset, jitter = x[-2:]
        residuals = measured - offset
        for period, phase, *rest in x[:-2].reshape(-1, 5):
            residuals -= radvel.kepler.rv_drive(times, np.array([period, phase * period, *rest]))
        variances = errors**2 + jitter**2
        return np.sum(residuals**2 / variances + np.log(2 * np.pi * variances)) / 2

    others = [(0, 1), (0, 0.6), (-np.pi, np.pi), (0, 2 * speed)]
    bounds = [each for period in periods for each in (period, *others)]
    slides = [0.15, 0.4, 0, 0.4, 0] * len(periods) + [0.25, 0]
    return Problem(misfit, moved([*bounds, (-speed, speed), (0, speed)], slides))


PROBLEMS = {
    "HD164922_b": lambda: orbits("164922_fixed.txt", (0, 1, 2), [(400, 2500)], 10),
    "HD164922_bc": lambda: orbits("164922_fixed.txt", (0, 1, 2), [(800, 1600), (70, 82)], 10),
    "K2-24": lambda: orbits("epic203771098.csv", (2, 3, 1), [(15, 27), (33, 55)], 8),
}
