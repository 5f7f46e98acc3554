"""A user's JAX function as it is now, so that compiled programs are found by what it computes.

Its identity will not do: a global, an array or an attribute that it reads may have changed since.
"""

import dataclasses
import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from cedagp_jax.jax_internals import module_digest, only_raises
from cedagp_jax.numerics.batching import equations
from cedagp_jax.numerics.pytrees import is_key


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A traced function, less its numbers. Programs that compute the same are equal.

    `lasting` stands for the computation in any process, but cannot see behind a callback.
    """

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    fingerprint: Hashable
    lasting: str = dataclasses.field(default="", compare=False)

    def __call__(self, numbers: list[Any], *arguments: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, numbers, *jax.tree.leaves(arguments))

    @property
    def callbacks(self) -> list[JaxprEqn]:
        """The calls to Python, less those that can only raise an error."""
        steps = (step for step in equations(self.jaxpr) if "callback" in step.params)
        return [step for step in steps if not only_raises(step.params["callback"])]

    @property
    def computing_callbacks(self) -> list[JaxprEqn]:
        return [step for step in self.callbacks if "debug" not in step.primitive.name]

    @property
    def outline(self) -> str:
        """A fingerprint that is less strict, and so means the same in another process."""
        return digest(re.sub(r"0x[0-9a-f]+", "", str(self.jaxpr)))


def snapshot(function: Callable[..., Any], *arguments: Any) -> tuple[TracedFunction, list[Any]]:
    """Trace `function` anew. Returns its program, and the arrays and floats that it read.

    A float inside one of its loops or branches stays a part of the program.
    """
    traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)  # JAX caches by identity
    slots = list(traced.jaxpr.constvars)
    numbers = list(traced.consts)

    def lifted(atom: Any) -> Any:
        kind = atom.aval.dtype if isinstance(atom.aval, jax.core.ShapedArray) else bool
        if not (isinstance(atom, Literal) and jnp.issubdtype(kind, jnp.inexact)):
            return atom
        slots.append(Var(atom.aval))
        numbers.append(np.asarray(atom.val, kind))
        return slots[-1]

    steps = [step.replace(invars=list(map(lifted, step.invars))) for step in traced.jaxpr.eqns]
    program = TracedFunction(traced.jaxpr.replace(constvars=slots, eqns=steps), None)
    return TracedFunction(program.jaxpr, *_fingerprints(program, numbers, arguments)), numbers


def _fingerprints(
    program: TracedFunction, numbers: list[Any], arguments: tuple[Any, ...]
) -> tuple[Hashable, str]:
    """The text for the compiler, and what that leaves out: nested arrays, and callbacks."""
    text = jax.jit(program.__call__, keep_unused=True).lower(numbers, *arguments).as_text()
    nested = []
    for step in equations(program.jaxpr):
        nested += [atom.val for atom in step.invars if isinstance(atom, Literal)]
        for inner in jax.tree.leaves(list(step.params.values())):
            nested += getattr(inner, "consts", [])
    callees = (step.params["callback"] for step in program.callbacks)
    arrays = digest(*nested)
    return (digest(text, arrays), *callees), digest(module_digest(text), arrays)


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(np.asarray(jax.random.key_data(part) if is_key(part) else part).tobytes())
    return hashed.hexdigest()
