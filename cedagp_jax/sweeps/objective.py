"""A JAX objective in the one form that the compiled loops call, with its outputs checked."""

import dataclasses
import reprlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.evaluation.objective import ONE_OBJECTIVE, Outputs
from cedagp_jax.numerics.pytrees import is_key
from cedagp_jax.space.space import Space


@dataclasses.dataclass(frozen=True)
class JaxObjective:
    """The user's `fun` of a point in `space`, which returns these `outputs`."""

    fun: Callable[..., Any]
    space: Space
    outputs: Outputs
    sign: int

    def __call__(self, key: Array | None, codes: Array, *extra: Any) -> tuple[Array, Any]:
        """What a method is told at `codes` (d,), and any aux. Without a `key`, `fun` takes none."""
        keys = () if key is None else (key,)
        returned = traced(self.fun, *keys, self.space.decode(codes), *extra)
        aux = None
        if self.outputs.has_aux:
            returned, aux = _pair(returned, "its value and aux, as has_aux says")
            aux = _arrays(aux)
        return as_row(returned, self.outputs, codes.dtype, self.sign), aux


def as_row(returned: Any, outputs: Outputs, dtype: Any, sign: int = 1) -> Array:
    """The value times `sign`; or a row of that, any constraints, and any residuals."""
    count = outputs.constraints
    others = []
    if count:
        returned, constraints = _with_constraints(returned, count, outputs.residuals)
        others.append(constraints.astype(dtype))
    if outputs.residuals:
        others.append(one_vector(returned).astype(dtype))
        return jnp.hstack([jnp.sum(others[-1] ** 2), *others])
    value = one_number(returned).astype(dtype)
    value = -value if sign < 0 else value
    return jnp.hstack([value, *others]) if others else value


def traced(fun: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return fun(*arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError("JAX cannot trace fun: write it in jax.numpy, or use minimize") from error


def one_number(y: Any) -> Array:
    if not isinstance(y, Array | float | int) or jnp.size(y) != 1:
        several = y.size > 1 if isinstance(y, Array) else isinstance(y, list | tuple) and y[1:]
        advice = ONE_OBJECTIVE * bool(several)
        raise ValueError(f"fun must return one number, but returned {_shown(y)}{advice}")
    if jnp.iscomplexobj(y):
        raise ValueError("fun must return a real number, but returned a complex one")
    return jnp.reshape(y, ())


def one_vector(returned: Any) -> Array:
    """The residuals (m,) in an array, or in a list of them."""
    try:
        # Anything but a list or a tuple is one leaf, which is refused unless it is an array.
        parts = jax.tree.leaves(returned, lambda at: not isinstance(at, list | tuple))
        if (vector := jnp.concatenate(list(map(_flat_and_real, parts)))).size:
            return vector
    except (TypeError, ValueError):
        pass
    shown = jax.typeof(returned) if isinstance(returned, Array) else reprlib.repr(returned)
    raise ValueError(f"fun must return an array of residuals, but returned {shown}")


def _with_constraints(returned: Any, count: int, residuals: bool) -> tuple[Any, Array]:
    """From `(f, [g1, g2])`; or unless there are `residuals`, from `[f, g1, g2]`."""
    first = "residuals" if residuals else "a value"
    wanted = f"{first} and {count} of the expensive constraints"
    listed = isinstance(returned, list | tuple) or getattr(returned, "ndim", 0) == 1
    head, *rest = _pair(returned, wanted) if residuals or not listed else [*returned, None]
    parts = [jnp.ravel(part) for part in jax.tree.leaves(rest) if not isinstance(part, str)]
    ordered = not any(isinstance(part, dict) for part in rest)
    if sum(map(len, parts)) != count or any(map(jnp.iscomplexobj, parts)) or not ordered:
        raise ValueError(f"fun must return {wanted}, but returned {_shown(returned)}")
    return head, jnp.concatenate([part.astype(float) for part in parts])


def _pair(returned: Any, wanted: str) -> Any:
    if not (isinstance(returned, list | tuple) and len(returned) == 2):
        raise ValueError(f"fun must return a pair, {wanted}, but returned {_shown(returned)}")
    return returned


def _arrays(aux: Any) -> Any:
    try:
        aux = jax.tree.map(jnp.asarray, aux)
    except (TypeError, ValueError):
        raise ValueError(f"in a sweep, aux must be a pytree of arrays: {_shown(aux)}") from None
    if any(map(is_key, jax.tree.leaves(aux))):
        raise ValueError(
            "aux holds a random key, which is no array, but its jax.random.key_data is"
        )
    return aux


def _shown(returned: Any) -> str:
    return f"shape {returned.shape}" if hasattr(returned, "shape") else reprlib.repr(returned)


def _flat_and_real(part: Any) -> Array:
    flat = jnp.ravel(part)
    return jnp.stack([flat.real, flat.imag], axis=1).ravel() if jnp.iscomplexobj(flat) else flat
