"""The settings being learned, in coordinates where a step means about as much for each."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax.algorithms.configured import Configured, settings_of
from cedagp_jax.checks import ANY_SIGN, POSITIVE, check_name

_LEAST_POSITIVE = 0.05


class Coordinates(NamedTuple):
    """Setting i is `units`[i] × sinh(z[i]), with z[i] at least `floors`[i]; `start` is the first z.

    That is a logarithm for all but the smallest values, yet a setting can reach zero and leave it.
    """

    names: tuple[str, ...]
    units: np.ndarray
    floors: np.ndarray
    start: np.ndarray

    def values(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """Each setting's values (n,) at the points `z` (n, k)."""
        values = self.units * np.sinh(np.maximum(z, self.floors))
        return dict(zip(self.names, values.T, strict=True))


def make_coordinates(names: str | Iterable[str], method: Any, params: Any) -> Coordinates:
    """For some of the continuous settings of `method`."""
    if not np.iterable(names) or not (names := (names,) if isinstance(names, str) else (*names,)):
        raise ValueError("settings must list the names of the continuous settings to learn")
    ours = isinstance(method, Configured)
    starts = {k: float(v) for k, v in settings_of(method, params).items() if not np.ndim(v)}
    for name in names:
        if ours and isinstance(name, str) and hasattr(method.config, name):
            raise ValueError(f"{name} is no continuous setting; those are: {', '.join(starts)}")
        check_name("continuous setting", name, starts)
        if names.count(name) > 1:
            raise ValueError(f"settings names {name} twice")
    defaults = method.part_params._field_defaults if ours else {}
    units, floors = np.array([_scale(name, starts[name], defaults) for name in names]).T
    start = np.arcsinh(np.array([starts[name] for name in names]) / units)
    return Coordinates(names, units, np.minimum(floors, start), start)


def as_options(
    values: Mapping[str, float], options: Mapping[str, Any], config: Any
) -> dict[str, Any]:
    """`options` with these `values`. A function of the `config` comes with its keywords bound."""
    options = dict(options)
    for name, value in values.items():
        part, _, keyword = name.partition(".")
        if keyword and callable(function := getattr(config, part, None)):
            options[part] = functools.partial(options.get(part) or function, **{keyword: value})
            options.pop(name, None)
        else:
            options[name] = value
    return options


def _scale(name: str, start: float, defaults: Mapping[str, float]) -> tuple[float, float]:
    """A setting's unit and floor. A user's keeps its sign, since its range is unknown."""
    usual = defaults.get(name, start)
    if (name in defaults and name in ANY_SIGN) or usual == 0:
        return 1.0, -math.inf
    return usual / 10, _LEAST_POSITIVE if name in POSITIVE or name not in defaults else 0.0
