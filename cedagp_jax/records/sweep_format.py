"""The arrays of a saved sweep, and of a piece of a sweep's checkpoint. docs/results.md has both."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cedagp_jax.records.archive import Format
from cedagp_jax.records.tree_arrays import arrays_of

RESULT = Format("cedagp-sweep", 1, "a saved sweep")
PIECE = Format("cedagp-sweep-checkpoint", 1, "a piece of a sweep's checkpoint")
TREES = ("diagnostics", "recorded")  # pytrees of arrays, whose first axis is the rounds

# Each array's axes, after those of the runs.
SHAPES = {
    "x": ("variables",),
    "fun": (),
    "nfev": (),
    "nfail": (),
    "curves": ("evaluations",),
    "ys": ("evaluations",),
    "xs": ("evaluations", "variables"),
    "spent": ("rounds",),
    "residuals": ("residuals",),
    "length_scales": ("rounds", "variables"),
    "origins": ("evaluations",),
}
_OPTIONAL = ("xs", "residuals", "length_scales", "origins")


def check_arrays(path: Path, arrays: Mapping[str, np.ndarray], runs: tuple[int, ...]) -> None:
    """Refuse `arrays` that are not the record of so many `runs`."""
    if missing := [name for name in SHAPES if name not in arrays and name not in _OPTIONAL]:
        raise ValueError(f"{path} is damaged: it lacks {', '.join(missing)}")
    sizes: dict[str, int] = {}
    in_trees = {name for tree in TREES for name in arrays_of(tree, arrays)}
    for name, array in arrays.items():
        axes = ("rounds",) if name in in_trees else SHAPES.get(name)
        if axes is None:  # a later release may add arrays
            continue
        shape = array.shape[: len(runs) + 1] if name in in_trees else array.shape
        rest = shape[len(runs) :]
        expected = runs + tuple(map(sizes.setdefault, axes, rest))
        if shape != expected or len(rest) != len(axes) or array.dtype.kind not in "fiubc":
            raise ValueError(
                f"{path} is damaged: {name}, {array.dtype} of shape {array.shape}, "
                "does not fit the rest"
            )
