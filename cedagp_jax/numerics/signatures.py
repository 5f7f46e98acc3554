"""What every public function of arrays does first: check their shapes, and set the precision."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import chex
import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Left alone, a GPU rounds the factors of a 32-bit product to ten bits, and a TPU to seven.

    A derivative rule needs this for itself, since it may be traced after its function has returned.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return call


def shapes(**wanted: Any) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """The function at `full_precision`, refusing arguments that would broadcast or be misread.

    "n d" is a matrix, "" a scalar and "n|n d" either of two shapes. A letter is one size
    throughout. A tuple of these is for a tuple's fields. None passes, as a shape or as an argument.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            given = signature.bind(*args, **kwargs).arguments
            sizes = {"1": 1}
            for name, shape in wanted.items():
                _check(f"{function.__name__}: {name}", given.get(name), shape, sizes)
            return function(*args, **kwargs)

        return full_precision(call)

    return decorate


def _check(name: str, value: Any, wanted: Any, sizes: dict[str, int]) -> None:
    if value is None or wanted is None:
        return
    if isinstance(wanted, tuple):
        fields = getattr(value, "_fields", range(len(wanted)))
        for field, part, shape in zip(fields, value, wanted, strict=False):
            _check(f"{name}.{field}", part, shape, sizes)
        return
    found = np.shape(value)
    options = [option.split() for option in wanted.split("|")]
    fitting = [axes for axes in options if len(axes) == len(found) and _fit(axes, found, sizes)]
    axes = (fitting or options)[0]
    if len(axes) == len(found):
        for axis, size in zip(axes, found, strict=True):
            sizes.setdefault(axis, size)
    known = ", ".join(f"{axis} = {sizes[axis]}" for axis in dict.fromkeys(axes) if axis in sizes)
    rule = f"{name} must have shape ({', '.join(axes)}{',' * (len(axes) == 1)}), not {found}"
    chex.assert_shape(
        np.broadcast_to(0, found),
        [sizes.get(axis) for axis in axes],
        exception_type=ValueError,
        custom_message=f"{rule}, where {known}" if known else rule,
        include_default_message=False,
    )


def _fit(axes: list[str], found: tuple[int, ...], sizes: dict[str, int]) -> bool:
    return all(sizes.get(axis, size) == size for axis, size in zip(axes, found, strict=True))
