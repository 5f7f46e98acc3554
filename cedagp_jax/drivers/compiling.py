"""How the drivers compile."""

import functools
from typing import Any

import jax

# The heavy work is in library calls, so LLVM's deeper passes double compile time for no gain.
_QUICK_COMPILE = {"xla_backend_optimization_level": 1}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Options for `jax.jit` that this release of XLA accepts."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK_COMPILE).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK_COMPILE
