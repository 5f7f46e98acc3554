"""How the drivers compile."""

import functools
from typing import Any

import jax

# The heavy work is in library calls, so these cut compile time by half or more at little cost.
_QUICK_COMPILE = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
# Summing in a tree doubles the kernels of every sum, for accuracy that only 32 bits need.
_PLAIN_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}


@functools.cache
def compiler_options(x64: bool = True) -> dict[str, Any]:
    """Options for `jax.jit` on a CPU, as far as this release of XLA knows them."""
    wanted = _QUICK_COMPILE | (_PLAIN_SUMS if x64 else {})
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
