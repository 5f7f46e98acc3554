"""A 50 mm f/5 triplet by exact ray tracing: six curvatures and three air gaps, in millimetres."""

import numpy as np

FOCAL_LENGTH = 50.0
PUPIL_RADIUS = 5.0
FIELDS = np.radians([0, 10, 15])
INDICES = (1.62, 1, 1.62, 1, 1.62, 1)
THICKNESSES = (3.0, 1.0, 3.0)
BOUNDS = [(-0.06, 0.06)] * 6 + [(1, 10), (1, 10), (25, 55)]

_PUPIL = PUPIL_RADIUS * np.outer([0.5, 1], np.exp(1j * np.pi * np.arange(8) / 4)).ravel()


def trace(x: np.ndarray, pupil: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Where rays land (fields, pupil), as complex numbers; NaN if one misses or is reflected."""
    gaps = np.column_stack([THICKNESSES, x[6:]]).ravel()
    point, ray = np.zeros((2, 3, len(fields), len(pupil)))
    point[0] = pupil.real
    point[1] = pupil.imag
    ray[0] = np.sin(fields)[:, None]
    ray[2] = np.cos(fields)[:, None]
    for curvature, gap, before, after in zip(x, gaps, (1, *INDICES), INDICES, strict=False):
        height = curvature * np.sum(point**2, axis=0) - 2 * point[2]
        slope = ray[2] - curvature * np.sum(point * ray, axis=0)
        cosine = np.sqrt(slope**2 - curvature * height)
        point = point + height / (slope + cosine) * ray
        normal = -curvature * point
        normal[2] += 1
        ratio = before / after
        ray = ratio * ray + (np.sqrt(1 - ratio**2 * (1 - cosine**2)) - ratio * cosine) * normal
        point[2] -= gap
    landed = point - point[2] / ray[2] * ray
    return landed[0] + 1j * landed[1]


def cost(x: np.ndarray) -> float:
    """The rays' root-mean-square distance from the ideal image."""
    with np.errstate(invalid="ignore"):
        misses = trace(x, _PUPIL, FIELDS) - FOCAL_LENGTH * np.tan(FIELDS)[:, None]
    return np.sqrt(np.mean(np.abs(misses) ** 2))
