import atexit
import os
import shutil
import tempfile

# Small matrices run faster on one BLAS thread, and the test workers share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests are short, so compile time is what counts. Workers and subprocesses share one cache.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="cedagp-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
