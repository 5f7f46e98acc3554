"""How the drivers compile."""

import functools
from typing import Any

import jax

# The heavy work is in library calls, so these cut compile time to a third at little cost.
_QUICK_COMPILE = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Options for `jax.jit`, as far as this release of XLA knows them."""
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _QUICK_COMPILE.items() if _accepted(name, value)}


def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
