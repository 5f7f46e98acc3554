"""Moving a box, so that a search gains nothing from starting in its middle."""

import zlib

import numpy as np
from numpy.typing import ArrayLike


def moved(
    bounds: ArrayLike, most: ArrayLike = 0.25, keep: ArrayLike | None = None
) -> list[tuple[float, float]]:
    """Each range, slid up or down by between half of `most` and `most` of its width.

    A range that ends at a physical limit gets a `most` of 0. One that would lose the point to
    `keep` slides the other way. The slides are random, and follow from the bounds.
    """
    lower, upper = box = np.transpose(bounds).astype(float)
    rng = np.random.default_rng(zlib.crc32(np.round(box.T, 6).tobytes()))
    slides = rng.choice([-1, 1], len(lower)) * rng.uniform(0.5, 1, len(lower)) * most
    slides *= upper - lower
    if keep is not None:
        slides *= np.where((lower + slides <= keep) & (keep <= upper + slides), 1, -1)
    return [(low, high) for low, high in (box + slides).T.tolist()]
