"""Compiled programs kept on disk, so that a new process need not compile them again.

A program that holds only our code is found by all that it depends on, which spares tracing too.
One that holds a user's function is traced, and found by its text, so it can never be stale.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable, Hashable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import platformdirs

from cedagp_jax import jax_internals
from cedagp_jax.numerics import linalg

_MOST_FILES = 100
_LIBRARIES = ("jax", "jaxlib", "numpy", "optax")
_SEAL = hashlib.sha256().digest_size

_folder: Path | None = None
_programs: dict[Hashable, Callable[..., Any]] = {}


def use_compile_cache(on: bool = True) -> Path | None:
    """Keep the programs that `minimize`, `Optimizer` and `sweep` compile, for later processes.

    It holds for this process, and changes no result. Returns the folder, or None if none is used.
    That is in your cache folder, unless the variable CEDAGP_CACHE_DIR names another.

    Example:
        >>> from cedagp_jax import use_compile_cache
        >>> folder = use_compile_cache()
        >>> use_compile_cache(False) is None
        True
    """
    global _folder
    _folder = _private_folder() if on else None
    return _usable_folder()


@contextlib.contextmanager
def in_users_cache() -> Iterator[None]:
    """`use_compile_cache`, within the block."""
    before = _folder is not None
    use_compile_cache()
    try:
        yield
    finally:
        use_compile_cache(before)


def call(jitted: Any, static: Any, *arguments: Any, only_ours: bool = True) -> Any:
    """`jitted(static, *arguments)`. Unless it is `only_ours`, `static` holds a user's code."""
    if (folder := _usable_folder()) is None:
        return jitted(static, *arguments)
    leaves, tree = jax.tree.flatten(arguments)
    # JAX's own types compare by identity, and a loaded program's outputs have copies of them.
    types = tuple((each.shape, each.dtype, each.weak_type) for each in map(jax.typeof, leaves))
    key = jitted.__name__, static, tree, types
    if key not in _programs:
        lower = functools.partial(jitted.lower, static, *arguments)
        if only_ours:
            _programs[key] = _program(_file(folder, *key[:2], str(key[2:])), lower)
        else:
            _programs[key] = compiled(lower())
    return _programs[key](*arguments)


def compiled(lowered: Any) -> Callable[..., Any]:
    """`lowered.compile()`, of any program for one device."""
    if (folder := _usable_folder()) is None:
        return lowered.compile()
    text = lowered.as_text()
    if jax_internals.leaves_the_program(text):
        return lowered.compile()
    return _program(_file(folder, text), lambda: lowered, (lowered.in_tree, lowered.out_tree))


def _usable_folder() -> Path | None:
    # A program that came out of JAX's cache is stored without its kernels, so only one is used.
    return None if jax.config.jax_compilation_cache_dir else _folder  # type: ignore[attr-defined]


def _file(folder: Path, *facts: Any) -> Path:
    flags = repr(sorted(jax.config.values.items()))
    return folder / f"{_digest(_surroundings(), flags, *facts)}.program"


def _program(file: Path, lower: Callable[[], Any], trees: Any = None) -> Callable[..., Any]:
    """The `trees` of its inputs and outputs are stored with it, unless they are given."""
    with contextlib.suppress(OSError):
        if loaded := _load(file, trees):
            return loaded
    program = lower().compile()
    with contextlib.suppress(OSError):
        if content := jax_internals.executable_bytes(program, with_trees=trees is None):
            _store(file, content)
    return program


def _load(file: Path, trees: Any) -> Callable[..., Any] | None:
    sealed = file.read_bytes()
    if hashlib.sha256(sealed[_SEAL:]).digest() != sealed[:_SEAL]:
        return None
    # JAX binds LAPACK when it first lowers a call to it. Without that, a loaded program crashes.
    jax.jit(linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    with contextlib.suppress(OSError):
        file.touch()
    return jax_internals.load_executable(sealed[_SEAL:], trees)


def _store(file: Path, content: bytes) -> None:
    with tempfile.NamedTemporaryFile(dir=file.parent, suffix=".program", delete=False) as draft:
        draft.write(hashlib.sha256(content).digest() + content)
    os.replace(draft.name, file)
    for old in sorted(file.parent.glob("*.program"), key=os.path.getmtime)[:-_MOST_FILES]:
        old.unlink()


def _private_folder() -> Path | None:
    """A program is code, so a folder that others can write to is not used."""
    chosen = os.environ.get("CEDAGP_CACHE_DIR", platformdirs.user_cache_dir("cedagp"))
    if not chosen:
        return None
    folder = Path(chosen, "programs")
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    private = os.name == "posix" and status.st_uid == os.getuid() and not status.st_mode & 0o022
    return folder if private else None


def _digest(*facts: Any) -> str:
    pickler = pickle.Pickler(stream := io.BytesIO())
    pickler.fast = True  # or equal facts would differ by which of their parts are one object
    pickler.dump(facts)
    return hashlib.sha256(stream.getvalue()).hexdigest()


@functools.cache
def _surroundings() -> str:
    """Our source, the libraries, their settings, and the CPU, since machines may share a home."""
    sources = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    return _digest(sources, sys.version, *map(version, _LIBRARIES), settings, _cpu_features())


def _cpu_features() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
