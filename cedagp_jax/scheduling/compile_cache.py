"""Compiled programs kept on disk for the command, so that a repeat neither traces nor compiles.

JAX's own cache finds a program by its text, and tracing that text takes seconds. Here it is found
by all that the text depends on, which is sound only while no user's function is part of it.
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
from contextvars import ContextVar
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

_folder: ContextVar[Path | None] = ContextVar("folder", default=None)
_programs: dict[Hashable, Callable[..., Any]] = {}


@contextlib.contextmanager
def in_users_cache() -> Iterator[None]:
    """Within the block, `call` keeps its programs. Without a usable folder it just compiles."""
    # A program that came out of JAX's cache is stored without its kernels, so only one is used.
    token = _folder.set(
        None if jax.config.values["jax_compilation_cache_dir"] else _private_folder()
    )
    try:
        yield
    finally:
        _folder.reset(token)


def call(jitted: Callable[..., Any], static: Any, *arguments: Any) -> Any:
    """`jitted(static, *arguments)`, for a function of this package."""
    if (folder := _folder.get()) is None:
        return jitted(static, *arguments)
    leaves, tree = jax.tree.flatten(arguments)
    key = jitted.__name__, static, tree, tuple(map(jax.typeof, leaves))
    if key not in _programs:
        name = _digest(_surroundings(), jitted.__name__, static, str(key[2:]))
        _programs[key] = _program(folder / f"{name}.program", jitted, static, arguments)
    return _programs[key](*arguments)


def _program(file: Path, jitted: Any, static: Any, arguments: Any) -> Callable[..., Any]:
    with contextlib.suppress(OSError):
        if loaded := _load(file):
            return loaded
    compiled = jitted.lower(static, *arguments).compile()
    with contextlib.suppress(OSError):
        if content := jax_internals.executable_bytes(compiled):
            _store(file, content)
    return compiled


def _load(file: Path) -> Callable[..., Any] | None:
    sealed = file.read_bytes()
    if hashlib.sha256(sealed[_SEAL:]).digest() != sealed[:_SEAL]:
        return None
    # JAX binds LAPACK when it first lowers a call to it. Without that, a loaded program crashes.
    jax.jit(linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    with contextlib.suppress(OSError):
        file.touch()
    return jax_internals.load_executable(sealed[_SEAL:])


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
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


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
