import os

# Small matrices run faster on one BLAS thread, and the test workers share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests are short, so compile time is what counts. The drivers set their own level.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
