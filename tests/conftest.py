"""Tests are short, so tracing and compiling are what take time. All here is to make them quick."""

import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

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
# Where a test turns that one off, the command's own cache must keep out of the user's home.
os.environ["CEDAGP_CACHE_DIR"] = ""
# Tracing makes millions of objects that live on, and each full collection walks them all.
gc.set_threshold(100_000, 20, 100)

import jax  # noqa: E402
from cheap_method import LocalSearch  # noqa: E402

from cedagp_jax import jax_internals  # noqa: E402
from cedagp_jax.algorithms.plus.method import Plus  # noqa: E402
from cedagp_jax.scheduling import search  # noqa: E402
from cedagp_jax.scheduling.proposer import Proposer  # noqa: E402

jax.config.update("jax_enable_x64", True)
# The drivers choose their own level. Tests that start a new Python run on the shipped one.
jax_internals.QUICK_COMPILE["xla_backend_optimization_level"] = 0

_TESTS = Path(__file__).resolve().parent
# A worker takes a group at a time, the longest first, so that all finish together. The files of a
# group use the same compiled programs. Any other file is a group of its own, and follows these.
_GROUPS = {
    "search": [
        "algorithms/test_plus.py",
        "algorithms/test_constraints.py",
        "algorithms/test_integers.py",
        "algorithms/test_noise.py",
        "algorithms/test_failures.py",
        "space/test_cheap_constraints.py",
        "space/test_equalities.py",
        "space/test_huge_boxes.py",
        "scheduling/test_warm_start.py",
        "scheduling/test_own_loops.py",
        "adapters/test_scipy.py",
        "adapters/test_optuna.py",
        "problems/test_kinetics.py",
        "programs/test_inputs.py",
        "test_hard_inputs.py",
        "test_stored_files.py",
        "test_interface.py",
        "test_docs.py",
    ],
    "fits": [
        "algorithms/test_fit.py",
        "scheduling/test_residuals.py",
        "scheduling/test_minimize.py",
        "programs/test_fit_table.py",
        "uncertainty/test_standard_errors.py",
    ],
    "contract": ["algorithms/test_contract.py", "test_plot.py"],
    "vmap": ["algorithms/test_vmap.py"],
    "sweep": ["sweeps/test_sweep.py"],
    "gradients": ["test_gradients.py"],
    "constraint_table": ["programs/test_constraint_table.py"],
    "workers": ["evaluation/test_workers.py"],
    "dask": ["evaluation/test_dask.py"],
}
_CORE = ("numerics", "surrogates", "distributions", "evolution", "algorithms")


@pytest.hookimpl(tryfirst=True)  # before xdist reads the marks
def pytest_collection_modifyitems(items):
    groups = {_TESTS / file: name for name, files in _GROUPS.items() for file in files}
    places = {path: place for place, path in enumerate(groups)}
    items.sort(key=lambda item: places.get(item.path.resolve(), len(places)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(groups.get(item.path.resolve(), item.path.stem)))


@pytest.fixture(autouse=True)
def strict_in_the_core(request):
    """No dtype or rank is promoted silently."""
    if request.path.parent.name not in _CORE and request.path.name != "test_gradients.py":
        yield
        return
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True)
def cheap_in_the_scheduler(request):
    if request.path.parent.name == "scheduling" and not request.node.get_closest_marker(
        "real_plus"
    ):
        request.getfixturevalue("cheap_method")


@pytest.fixture
def cheap_method(monkeypatch):
    """`LocalSearch` takes the place of `ceda-gp-plus`. Gives the instances, as they are started."""

    def proposer(method, *rest):
        return (LocalSearch if isinstance(method, Plus) else Proposer)(method, *rest)

    monkeypatch.setattr(LocalSearch, "started", [])
    monkeypatch.setattr(search, "Proposer", proposer)
    return LocalSearch.started
