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

from cedagp_jax import host  # noqa: E402

jax.config.update("jax_enable_x64", True)
# The drivers choose their own level. Tests that start a new Python run on the shipped one.
host._QUICK_COMPILE["xla_backend_optimization_level"] = 0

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
        "drivers/test_warm_start.py",
        "drivers/test_own_loops.py",
        "drivers/test_asynchronous.py",
        "adapters/test_scipy.py",
        "adapters/test_optuna.py",
        "problems/test_kinetics.py",
        "cli/test_inputs.py",
        "test_hard_inputs.py",
        "test_stored_files.py",
        "test_interface.py",
        "test_docs.py",
    ],
    "fits": [
        "algorithms/test_fit.py",
        "drivers/test_residuals.py",
        "drivers/test_minimize.py",
        "cli/test_fit_table.py",
        "uncertainty/test_standard_errors.py",
    ],
    "contract": ["algorithms/test_contract.py", "test_plot.py"],
    "vmap": ["algorithms/test_vmap.py"],
    "sweep": ["drivers/test_sweep.py"],
    "gradients": ["test_gradients.py"],
    "constraint_table": ["cli/test_constraint_table.py"],
    "workers": ["evaluation/test_workers.py"],
    "dask": ["evaluation/test_dask.py"],
}
# Each compiles a program of its own, or runs long. `make test-slow` runs them, and so does CI.
_SLOW = (
    "adapters/test_optuna.py::test_a_study_that_was_stopped",
    "algorithms/test_contract.py::test_a_thousand_generations",
    "algorithms/test_contract.py::test_jit_eager_and_vmap_agree",
    "algorithms/test_fit.py::test_a_vmapped_sweep",
    "algorithms/test_fit.py::test_an_integer_and_both_kinds",
    "algorithms/test_fit.py::test_under_noise",
    "algorithms/test_noise.py::test_a_noisy_run_leaves",
    "algorithms/test_paper_as_written.py::",
    "algorithms/test_parts.py::test_a_gradient",
    "algorithms/test_parts.py::test_a_grid",
    "algorithms/test_parts.py::test_plus_takes",
    "algorithms/test_plus.py::test_a_hundred_variables",
    "algorithms/test_plus.py::test_sub_vectors_find_the_few",
    "algorithms/test_vmap.py::",
    "cli/test_fit_table.py::test_the_output_says",
    "cli/test_inputs.py::test_the_example_finds_the_fin",
    "drivers/test_minimize.py::test_the_callers_jax_settings",
    "drivers/test_own_methods.py::test_a_pair_of_plus",
    "drivers/test_own_methods.py::test_an_evosax",
    "drivers/test_own_methods.py::test_check_method_passes",
    "drivers/test_own_methods.py::test_other_processes",
    "drivers/test_results.py::test_plus_finds",
    "drivers/test_sweep.py::test_several_cpu_devices",
    "drivers/test_sweep.py::test_vmap_and_dask",
    "evaluation/test_dask.py::test_a_sweep_outlasts",
    "evaluation/test_workers.py::test_an_exception_that_pickle",
    "learning/test_learn.py::",
    "numerics/test_scales.py::test_a_fit_does_not",
    "numerics/test_signatures.py::test_so_has",
    "problems/test_kinetics.py::test_the_example_program",
    "space/test_equalities.py::test_single_feasible_points",
    "space/test_huge_boxes.py::test_an_equality_in_an_open_box",
    "surrogates/test_fitting.py::test_every_gp_of_plus",
    "test_docs.py::test_the_examples_of_learning",
    "test_docs.py::test_the_examples_of_looking",
    "test_docs.py::test_the_examples_of_parts",
    "test_docs.py::test_the_python_examples_run[minimize.md]",
    "test_gradients.py::test_a_failure",
    "test_gradients.py::test_the_search",
    "test_hard_inputs.py::test_few_variables",
    "test_hard_inputs.py::test_kills",
    "test_interface.py::test_every_released_field",
    "test_interface.py::test_the_released_manuals",
    "test_stored_files.py::test_a_checkpoint_continues_without_paying_again",
    "uncertainty/test_standard_errors.py::test_a_box_too_wide",
    "uncertainty/test_standard_errors.py::test_a_parabola",
    "uncertainty/test_standard_errors.py::test_a_search_finds",
    "uncertainty/test_standard_errors.py::test_varied_fits",
)


@pytest.hookimpl(tryfirst=True)  # before xdist reads the marks
def pytest_collection_modifyitems(items):
    groups = {_TESTS / file: name for name, files in _GROUPS.items() for file in files}
    places = {path: place for place, path in enumerate(groups)}
    items.sort(key=lambda item: places.get(item.path.resolve(), len(places)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(groups.get(item.path.resolve(), item.path.stem)))
        if item.nodeid.removeprefix("tests/").startswith(_SLOW):
            item.add_marker(pytest.mark.slow)
