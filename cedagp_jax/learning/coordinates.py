"""The settings being learned, in coordinates where a step means about as much for each."""

import functools
import inspect
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cedagp_jax.checks import ANY_SIGN, POSITIVE, check_name, is_number

_PARTS = {"kernel": 2, "score": 4}  # and how many arguments the search passes to each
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


def make_coordinates(names: str | Iterable[str], config: Any, params: Any) -> Coordinates:
    """For some of a method's `params`, and keywords of the kernel and score in its `config`."""
    if not np.iterable(names) or not (names := (names,) if isinstance(names, str) else (*names,)):
        raise ValueError("settings must list the names of the continuous settings to learn")
    starts = {name: float(value) for name, value in params._asdict().items()} | _keywords(config)
    for name in names:
        if isinstance(name, str) and hasattr(config, name):
            raise ValueError(f"{name} is no continuous setting; those are: {', '.join(starts)}")
        check_name("continuous setting", name, starts)
        if names.count(name) > 1:
            raise ValueError(f"settings names {name} twice")
    units, floors = np.array([_scale(name, starts[name], type(params)()) for name in names]).T
    start = np.arcsinh(np.array([starts[name] for name in names]) / units)
    return Coordinates(names, units, np.minimum(floors, start), start)


def split(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The method's own settings among `values`, and the keywords of each of its parts."""
    keywords: dict[str, dict[str, Any]] = {}
    for name, value in values.items():
        part, _, keyword = name.rpartition(".")
        keywords.setdefault(part, {})[keyword] = value
    return keywords.pop("", {}), keywords


def as_options(values: Mapping[str, float], config: Any) -> dict[str, Any]:
    """`values` as `sweep` and `minimize` take them: a part comes with its keywords bound."""
    settings, keywords = split(values)
    bound = {part: functools.partial(getattr(config, part), **k) for part, k in keywords.items()}
    return settings | bound


def _keywords(config: Any) -> dict[str, float]:
    """The numbers that the kernel and the score take by default, named as in "kernel.power"."""
    found: dict[str, float] = {}
    for part, passed in _PARTS.items():
        parameters = list(inspect.signature(getattr(config, part)).parameters.values())[passed:]
        found |= {f"{part}.{p.name}": float(p.default) for p in parameters if is_number(p.default)}
    return found


def _scale(name: str, start: float, defaults: Any) -> tuple[float, float]:
    """A setting's unit and floor. A keyword keeps its sign, since its range is unknown."""
    usual = getattr(defaults, name, start)
    if name in ANY_SIGN or usual == 0:
        return 1.0, -math.inf
    return usual / 10, _LEAST_POSITIVE if name in POSITIVE or "." in name else 0.0
