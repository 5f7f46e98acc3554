"""How the drivers compile."""

import functools
from typing import Any

import jax

# The heavy work is in library calls, so LLVM's deeper passes double compile time for no gain.
_LIGHT_PASSES = {"xla_backend_optimization_level": 1}
# Plainer loops halve it again, but run up to half as long again.
_PLAIN_LOOPS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def compiler_options(long_running: bool = False) -> dict[str, Any]:
    """Options for `jax.jit`, as far as this release of XLA knows them."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _LIGHT_PASSES if long_running else _LIGHT_PASSES | _PLAIN_LOOPS
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
