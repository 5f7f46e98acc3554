"""The cache of compiled programs changes how soon a search starts, and nothing else."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from cedagp_jax import compile_cache, make_method, minimize, sweep, use_compile_cache

PROBLEM = """
command = ["awk", "BEGIN {{ print ({a} - 0.3)^2 + ({b} - {a})^2 }}"]
max_evals = 40
method = "eda"
options = { population = 30, elites = 3 }
variables = { a = { bounds = [0, 1] }, b = { bounds = [0, 1] } }
"""
SMALL = {"population": 30, "elites": 3}
traced = []


@functools.partial(jax.jit, static_argnums=0)
def power(exponent, x):
    traced.append(exponent)
    return x**exponent


def use_jax_cache(folder):
    compilation_cache.set_cache_dir(folder)
    compilation_cache.reset_cache()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CEDAGP_CACHE_DIR", str(tmp_path / "cache"))
    jax_cache = os.environ["JAX_COMPILATION_CACHE_DIR"]
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    use_jax_cache(None)
    yield tmp_path / "cache" / "programs"
    use_compile_cache(False)
    use_jax_cache(jax_cache)


def as_a_new_process(exponent, x):
    """The answer, and whether it had to be traced."""
    compile_cache._programs.clear()
    power.clear_cache()
    traced.clear()
    with compile_cache.in_users_cache():
        return compile_cache.call(power, exponent, jnp.asarray(x)).tolist(), bool(traced)


@pytest.mark.real_plus
def test_a_repeated_command_loads_its_programs_and_evaluates_the_same_points(tmp_path, folder):
    (tmp_path / "p.toml").write_text(PROBLEM)
    command = [
        sys.executable,
        "-c",
        "from cedagp_jax.cli import main; main()",
        "optimize",
        "p.toml",
    ]
    files = []
    for output in "12":
        subprocess.run([*command, "--output", output], cwd=tmp_path, check=True, timeout=300)
        files.append({file.name: file.stat().st_ino for file in folder.iterdir()})
    assert files[0] == files[1] and len(files[0]) == 3
    first, second = ((tmp_path / output / "history.csv").read_text() for output in "12")
    assert first == second and first.count("\n") == 41


def test_a_program_is_reused_only_for_the_same_settings_shapes_and_source(folder, monkeypatch):
    assert as_a_new_process(2, 3.0) == (9, True)
    assert as_a_new_process(2, 4.0) == (16, False)
    assert as_a_new_process(3, 4.0) == (64, True)
    assert as_a_new_process(2, [4.0]) == ([16], True)
    monkeypatch.setattr(compile_cache, "_surroundings", lambda: "another release")
    assert as_a_new_process(2, 4.0) == (16, True)


def test_a_program_that_is_fed_its_own_output_is_loaded_once(folder):
    """Each load takes memory mappings, and a process that runs out of those aborts."""
    as_a_new_process(2, [2.0])
    assert as_a_new_process(2, [2.0]) == ([4], False)
    x = jnp.asarray([2.0])
    with compile_cache.in_users_cache():
        for _ in range(3):
            x = compile_cache.call(power, 2, x)
    assert x.tolist() == [256] and len(compile_cache._programs) == 1


def test_a_damaged_program_is_replaced(folder):
    as_a_new_process(2, 3.0)
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert [as_a_new_process(2, 3.0) for _ in range(2)] == [(9, True), (9, False)]


def test_the_cache_is_bounded(folder, monkeypatch):
    monkeypatch.setattr(compile_cache, "_MOST_FILES", 2)
    for exponent in range(3):
        as_a_new_process(exponent, 3.0)
    assert len(list(folder.iterdir())) == 2


def test_nothing_is_kept_unasked_or_in_a_folder_open_to_others(folder):
    assert compile_cache.call(power, 2, 3.0) == 9 and not folder.exists()
    folder.mkdir(parents=True)
    folder.chmod(0o777)
    assert as_a_new_process(2, 3.0) == (9, True) and not list(folder.iterdir())


def test_it_gives_way_to_the_cache_of_jax(tmp_path, folder):
    use_jax_cache(str(tmp_path / "jax"))
    assert as_a_new_process(2, 3.0) == (9, True) and not list(folder.iterdir())


def test_a_cache_that_cannot_be_made_is_done_without(folder):
    folder.parent.write_text("a file")
    assert as_a_new_process(2, 3.0) == (9, True)


def test_a_sweep_is_loaded_only_while_its_objective_computes_the_same(folder):
    def swept(fun):
        """The least value, and the files, which get a new inode if they are written again."""
        found = sweep(fun, [(1, 2)], "eda", 1, max_evals=60, options=SMALL).fun.item()
        return found, {file.name: file.stat().st_ino for file in folder.iterdir()}

    assert use_compile_cache() == folder
    first, files = swept(lambda x: jnp.sin(x[0]))
    assert len(files) == 1 and swept(lambda x: jnp.sin(x[0])) == (first, files)
    assert swept(lambda x: jnp.cos(x[0]))[0] < 0 < first


def test_a_program_with_a_callback_is_never_kept(folder):
    def answer(host):
        program = jax.jit(lambda x: jax.pure_callback(host, jax.typeof(x), x))
        return compile_cache.compiled(program.lower(jnp.float32(2)))(jnp.float32(2))

    use_compile_cache()
    assert [answer(np.negative), answer(np.square)] == [-2, 4] and not list(folder.iterdir())


factor = 1.0


def scaled_score(mean, std, alpha, beta):
    return factor * mean


@pytest.mark.slow
@pytest.mark.real_plus
def test_a_users_part_that_reads_a_changed_global_is_compiled_anew(folder, monkeypatch):
    def points():
        compile_cache._programs.clear()
        method = make_method("eda-rbf", 2, score=scaled_score, **SMALL)
        return minimize(lambda x: x @ x, [(-1, 2)] * 2, method=method, max_evals=40).xs

    use_compile_cache()
    first = points()
    assert np.array_equal(points(), first)
    monkeypatch.setitem(globals(), "factor", -1.0)
    assert not np.array_equal(points(), first)
