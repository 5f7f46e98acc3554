"""All that leans on the internals of JAX, XLA or Equinox, each with what happens if they change.

Worker processes import this, so it loads JAX only inside the functions that need it.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from typing import Any

# The heavy work is in library calls, so these cut compile time by half or more at little cost.
QUICK_COMPILE = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
# Summing in a tree doubles the kernels of every sum, for accuracy that only 32 bits need.
_PLAIN_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_SYMBOL = r'@(?:"[^"]*"|[\w.$-]+)'
_GUARDS_WORDS = ("no_tracing", "no_execution", "Disallowed host-to-device")


@functools.cache
def compiler_options(x64: bool = True) -> dict[str, Any]:
    """Options for `jax.jit` on a CPU. One that XLA no longer knows is left out."""
    import jax

    accepted = {}
    for name, value in (QUICK_COMPILE | (_PLAIN_SUMS if x64 else {})).items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
            accepted[name] = value
    return accepted


def module_digest(text: str) -> str:
    """A digest of a StableHLO module, in which each function stands for its body.

    Their names, and whether two equal ones are merged, depend on what JAX has in its caches.
    Text of another form is taken whole, which may refuse a checkpoint but accepts no wrong one.
    """
    parts = re.split(rf"func\.func \w+ ({_SYMBOL})", text.rstrip().removesuffix("}"))
    bodies = dict(zip(parts[1::2], parts[2::2], strict=True))

    @functools.cache
    def resolved(name: str) -> str:
        if name not in bodies:
            return name
        return _digest(re.sub(_SYMBOL, lambda found: resolved(found[0]), bodies[name].strip()))

    return resolved("@main") if "@main" in bodies else _digest(text)


def only_raises(callback: Any) -> bool:
    """Whether a jaxpr's `callback` is one of Equinox's run-time checks, as in every diffrax solve.

    One that is not recognised counts as computing something, so a sweep's checkpoint refuses it.
    """
    function = getattr(callback, "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"


def leaves_the_program(text: str) -> bool:
    """Whether a StableHLO module calls code that its text does not show, other than LAPACK."""
    targets = re.findall(rf"custom_call ({_SYMBOL})", text)
    return not all(target.startswith("@lapack_") for target in targets)


def executable_bytes(compiled: Any, with_trees: bool) -> bytes | None:
    """A `compiled` program for `load_executable`; None if JAX cannot serialise it."""
    with contextlib.suppress(ImportError, AttributeError, ValueError, NotImplementedError):
        from jax.experimental import serialize_executable

        code, *trees = serialize_executable.serialize(compiled)
        return pickle.dumps((code, trees if with_trees else None))
    return None


def load_executable(content: bytes, trees: Any = None) -> Callable[..., Any] | None:
    """The program for the CPU; None if anything is wrong with it, which compiling mends."""
    import jax

    with contextlib.suppress(Exception):
        from jax.experimental import serialize_executable

        cpu = jax.local_devices(backend="cpu")[:1]
        code, stored = pickle.loads(content)
        inputs, outputs = trees or stored
        return serialize_executable.deserialize_and_load(code, inputs, outputs, cpu[0].client, cpu)
    return None


def has_started() -> bool:
    """Whether JAX runs threads in this process. If that cannot be seen, whether it is imported."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "_backends", "jax" in sys.modules))


def is_guards_error(error: Exception) -> bool:
    """Whether `jax.no_tracing` or its like raised `error`. Any other surfaces as it is."""
    return any(words in str(error) for words in _GUARDS_WORDS)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
