"""Tests are short, so tracing and compiling are what take time. All here is to make them quick."""

import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

_FLAGS = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it no longer knows
    _FLAGS += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_llvm_enable_alias_scope_metadata=false",
        "--xla_llvm_enable_invariant_load_metadata=false",
        "--xla_llvm_enable_noalias_metadata=false",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
# Small matrices run faster on one BLAS thread, and the test workers share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Nothing reads the source lines in a compiled program.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Workers and subprocesses share one cache, which is empty at the start of each run.
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="cedagp-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
# Tracing makes millions of objects that live on, and each full collection walks them all.
gc.set_threshold(100_000, 20, 100)

import jax  # noqa: E402

from cedagp_jax.drivers import compiling  # noqa: E402

jax.config.update("jax_enable_x64", True)
# The drivers choose their own level. Tests that start a new Python run on the shipped one.
compiling._QUICK_COMPILE["xla_backend_optimization_level"] = 0
