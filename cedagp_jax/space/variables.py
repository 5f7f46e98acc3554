"""The leaves of a named space, and the numbers that stand for their values in a search."""

import dataclasses
import decimal
import enum
import functools
import math
import re
import reprlib
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Set, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from cedagp_jax import limits
from cedagp_jax.checks import as_floats, check_choice, check_count, is_number

Path = tuple[str | int, ...]
_MOST_CHOICES = 200
_LONGEST_LABEL = 60
_ON_A_STEP = 1e-4  # of a step: a value may have been printed, or held in 32 bits
_EXACT_PLACES = 15


@dataclasses.dataclass(frozen=True)
class Real:
    """A real number from `low` to `high`, or an array of them.

    Args:
        low: With an `x0`, it may be None. Like `high`, it may be an array.
        high: The upper bound.
        log: Whether to search its logarithm.
        step: If given, only `low`, `low + step`, ... are tried.
        shape: That of the array, which by default is that of the bounds.

    Example:
        >>> from cedagp_jax import Problem, Real
        >>> Problem(None, {"rate": Real(1e-4, 1, log=True), "w": Real(-1, 1, shape=2)}).names
        ['rate', 'w[0]', 'w[1]']
    """

    __module__ = "cedagp_jax"

    low: ArrayLike | None
    high: ArrayLike | None
    _: dataclasses.KW_ONLY
    log: bool = False
    step: float | None = None
    shape: int | tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included. The arguments are those of `Real`.

    Example:
        >>> from cedagp_jax import Integer, Problem
        >>> Problem(None, {"layers": [Integer(8, 64, step=8)] * 2}).names
        ['layers[0]', 'layers[1]']
    """

    __module__ = "cedagp_jax"

    low: ArrayLike | None
    high: ArrayLike | None
    _: dataclasses.KW_ONLY
    log: bool = False
    step: int | None = None
    shape: int | tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Choice:
    """One of the `choices`, which may be any objects, and whose order means nothing.

    Example:
        >>> from cedagp_jax import Choice, Problem
        >>> Problem(None, {"metal": Choice(["steel", "brass", "zinc"])}).names
        ['metal']
    """

    __module__ = "cedagp_jax"

    choices: Iterable[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """The leaf at `path`. The search has a code for each number in its `shape`.

    The code is the number itself; or with `steps` (low, high, step), the count of steps; or the
    place among the `choices`. An `integer` reaches the objective as one.
    """

    path: Path
    shape: tuple[int, ...] = ()
    integer: bool = False
    steps: tuple[float, float, float] | None = None
    choices: tuple[Any, ...] | None = None

    @property
    def name(self) -> str:
        return name_at(self.path)

    @property
    def names(self) -> list[str]:
        """One for each code."""
        return [name_at((*self.path, *place)) for place in np.ndindex(self.shape)]

    @property
    def whole(self) -> bool:
        """Whether its codes are whole numbers."""
        return bool(self.integer or self.steps or self.choices)

    @functools.cached_property
    def labels(self) -> list[Any]:
        """The choices as JSON values, which name them in files and tables."""
        labels = list(map(_label, self.choices or ()))
        counts = Counter(map(_kept_apart, labels))
        return [
            label if counts[_kept_apart(label)] == 1 else f"{label} #{place}"
            for place, label in enumerate(labels)
        ]

    def value(self, codes: np.ndarray) -> Any:
        """For `codes` (..., *shape). One number is Python's own. NaN has no choice, and is None."""
        known = np.isfinite(codes)
        codes = np.round(codes) if self.whole else codes
        if self.choices:
            places = np.where(known, codes, -1).astype(int)
            if not codes.ndim:
                return self.choices[places] if known else None
            return _as_array(self.choices if known.all() else (*self.choices, None))[places]
        numbers = np.array(self.number(codes))
        numbers = numbers.astype(int) if self.integer and known.all() else numbers
        return numbers if numbers.ndim else numbers.item()

    def traced_value(self, codes: jax.Array) -> Any:
        """`value` under `jit`, for whole `codes` of the `shape`."""
        if self.choices:
            return self._traced_choice(self.choices, codes.astype(jnp.int32))
        return self.number(codes).astype(int if self.integer else codes.dtype)

    def number(self, codes: Any) -> Any:
        """What the `codes` amount to. Three steps of 0.1 are 0.3, to the last digit."""
        if self.steps is None:
            return codes
        low, _, step = (decimal.Decimal(repr(end)) for end in self.steps)
        places = -min(int(end.as_tuple().exponent) for end in (low, step, decimal.Decimal(1)))
        scale = 10**places if places <= _EXACT_PLACES else 1
        numbers = (float(low * scale) + codes * float(step * scale)) / scale
        last = codes == step_count(*self.steps)  # rounding must not carry it past the bound
        return (jnp if isinstance(codes, jax.Array) else np).where(
            last & (numbers > self.steps[1]), self.steps[1], numbers
        )

    def codes(self, label: str, value: Any) -> np.ndarray:
        """The inverse of `value`. Errors call the point by its `label`."""
        if self.choices:
            return np.array(self._places(label, value), float)
        numbers = as_floats(f"{self.name} of {label}", value)
        if numbers.shape[max(numbers.ndim - len(self.shape), 0) :] != self.shape:
            raise ValueError(f"{label} has {self.name} of shape {numbers.shape}, not {self.shape}")
        if self.steps is None:
            return numbers
        low, _, step = self.steps
        counts = (numbers - low) / step
        for number in numbers[~np.isclose(counts, np.round(counts), 1e-13, _ON_A_STEP)]:
            raise ValueError(
                f"{label} has {self.name} = {number}, which is not {low:g} plus steps of {step:g}"
            )
        return np.round(counts) + 0.0

    def as_json(self) -> dict[str, Any]:
        fields = {"shape": list(self.shape), "integer": self.integer, "choices": self.labels}
        fields["steps"] = list(self.steps or ())
        return {"path": list(self.path)} | {name: field for name, field in fields.items() if field}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Variable":
        """Its choices are their labels."""
        lists: Any = {name: tuple(each) for name, each in fields.items() if isinstance(each, list)}
        return cls(**lists, integer=fields.get("integer", False))

    def _places(self, label: str, value: Any) -> Any:
        for place, choice in enumerate(self.choices or ()):
            if value is choice:
                return place
        if (wanted := _kept_apart(_label(value))) in (known := [*map(_kept_apart, self.labels)]):
            return known.index(wanted)
        if isinstance(value, list) or np.ndim(value) and not isinstance(value, tuple):
            return [self._places(label, each) for each in value]
        raise ValueError(
            f"{label} has {self.name} = {reprlib.repr(value)}, which is not among its choices: "
            + ", ".join(map(repr, self.labels))
        )

    def _traced_choice(self, choices: tuple[Any, ...], place: jax.Array) -> Any:
        if all(map(callable, choices)):

            def chosen(*arguments: Any, **keywords: Any) -> Any:
                calls = [functools.partial(each, *arguments, **keywords) for each in choices]
                return jax.lax.switch(place, calls)

            return chosen
        try:
            return jax.tree.map(lambda *each: jnp.asarray(each)[place], *choices)
        except (TypeError, ValueError):
            raise ValueError(
                f"JAX cannot trace the choices of {self.name}: in a sweep they must be functions, "
                "or numbers or arrays of one shape. Use those, or minimize"
            ) from None


def name_at(path: Path) -> str:
    """Such as "rate", "layers[0].weight" or, without any name at the top, "x[3]"."""
    steps = "".join(f".{key}" if isinstance(key, str) else f"[{key}]" for key in path)
    return steps[1:] if steps.startswith(".") else f"x{steps}"


def step_count(low: float, high: float, step: float) -> int:
    return math.floor((high - low) / step * (1 + 1e-13) + 1e-9)


def read_leaf(path: Path, leaf: Real | Integer | Choice) -> tuple[Variable, list[Any], bool]:
    """The variable, a pair of bounds for each of its codes, and whether they are on a log scale."""
    name = name_at(path)
    if isinstance(leaf, Choice):
        choices = _choices(name, leaf.choices)
        return Variable(path, choices=choices), [(0, len(choices) - 1)], False
    log = check_choice(f"log of {name}", leaf.log, bool)
    integer = isinstance(leaf, Integer)
    sizes = leaf.shape if isinstance(leaf.shape, tuple | list) else [leaf.shape]
    shape = tuple(check_count(f"each size in the shape of {name}", size, 0) for size in sizes)
    limits.check_limit(f"variables in {name}", math.prod(shape), limits.MAX_VARIABLES)
    try:
        ends = [np.asarray(end, object) for end in (leaf.low, leaf.high)]
        shape = shape or np.broadcast_shapes(*(end.shape for end in ends))
        pairs = list(zip(*(np.broadcast_to(end, shape).flat for end in ends), strict=True))
    except ValueError:
        raise ValueError(f"bounds of {name} do not fit each other and its shape {shape}") from None
    if leaf.step is None or (integer and is_number(leaf.step) and leaf.step == 1):
        return Variable(path, shape, integer), pairs, log
    steps = _steps(name, leaf)
    return Variable(path, shape, integer, steps), [(0, step_count(*steps))] * len(pairs), False


def _steps(name: str, leaf: Any) -> tuple[float, float, float]:
    if not (is_number(leaf.step) and leaf.step > 0):
        raise ValueError(f"step of {name} must be a positive number, not {leaf.step!r}")
    if leaf.log:
        raise ValueError(f"{name} cannot have both a step and a log scale")
    if not (is_number(leaf.low) and is_number(leaf.high)):
        raise ValueError(f"{name} has a step, so its bounds must be two finite numbers")
    low, high, step = map(float, (leaf.low, leaf.high, leaf.step))
    if isinstance(leaf, Integer) and (low % 1 or step % 1):
        raise ValueError(f"the integer {name} needs a whole low and step, not {low:g} and {step:g}")
    if low > high:
        raise ValueError(f"bounds of {name} are reversed: {low} > {high}")
    if low < high and not 1 <= (high - low) / step * (1 + 1e-9) <= 1e12:
        raise ValueError(f"step of {name}, {step:g}, does not suit its bounds ({low:g}, {high:g})")
    return low, high, step


def _choices(name: str, given: Any) -> tuple[Any, ...]:
    # A set has another order in each process, and a resumed run would mix its choices up.
    unordered = isinstance(given, Set) and not isinstance(given, type({}.keys()))
    if unordered or isinstance(given, str | bytes) or not np.iterable(given):
        raise ValueError(f"choices of {name} must be a list, not {reprlib.repr(given)}")
    given = np.asarray(given).tolist() if getattr(given, "ndim", 0) == 1 else given
    count = len(given) if isinstance(given, Sized) else len(given := list(given))
    limits.check_limit(f"choices of {name}", count, _MOST_CHOICES)
    choices = tuple(given)
    if not choices:
        raise ValueError(f"{name} has no choices")
    plain = (each for each in choices if isinstance(each, str | int | float | None))
    for (_, choice), count in Counter(map(_kept_apart, plain)).items():
        if count > 1:
            raise ValueError(f"{name} has the choice {choice!r} twice")
    return choices


def _label(choice: Any) -> Any:
    """A JSON value that is the same in every process."""
    if isinstance(choice, enum.Enum):
        return choice.name
    choice = choice.tolist() if hasattr(choice, "tolist") else choice
    if type(choice) in (str, int, bool, type(None)) or (
        is_number(choice) and type(choice) is float
    ):
        return choice
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", getattr(choice, "__name__", None) or repr(choice))
    digest = f"… {zlib.crc32(text.encode(errors='replace')):08x}"
    return text if len(text) <= _LONGEST_LABEL else text[:_LONGEST_LABEL] + digest


def _kept_apart(label: Any) -> tuple[bool, Any]:
    """To Python, True is 1."""
    return isinstance(label, bool), label


def _as_array(choices: tuple[Any, ...]) -> np.ndarray:
    if {*map(type, choices)} in ({str}, {bool}, {int}, {float}, {int, float}):
        return np.array(choices)
    return np.fromiter(choices, object)
