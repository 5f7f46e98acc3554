"""What happens when the internals that the package leans on are no longer as it expects."""

import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp

from cedagp_jax import compile_cache, jax_internals


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(jax_internals.QUICK_COMPILE, "xla_forgotten", True)
    options = jax_internals.compiler_options.__wrapped__()
    assert "xla_forgotten" not in options and "xla_backend_optimization_level" in options


def test_a_module_of_another_form_is_told_apart_by_its_whole_text():
    def module(name, step, keyword="func.func"):
        return f"{keyword} public @main() call @{name} {keyword} private @{name}() {step} }}"

    digest = jax_internals.module_digest
    assert digest(module("a", "add")) == digest(module("b", "add")) != digest(module("a", "mul"))
    assert digest(module("a", "add", "def")) != digest(module("a", "mul", "def"))


def test_a_callback_that_is_not_recognised_counts_as_computing():
    assert not jax_internals.only_raises(SimpleNamespace(function=print))


def test_without_serialised_executables_the_command_compiles(monkeypatch, tmp_path):
    monkeypatch.delattr("jax.experimental.serialize_executable.serialize")
    jitted = jax.jit(lambda power, x: x**power, static_argnums=0)
    file = tmp_path / "power.program"
    program = compile_cache._program(file, lambda: jitted.lower(2, jnp.array(3)))
    assert program(jnp.array(4)) == 16 and not list(tmp_path.iterdir())
    assert jax_internals.load_executable(b"of another release") is None


def test_jax_counts_as_started_if_it_is_imported_and_will_not_say(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.xla_bridge", SimpleNamespace())
    assert jax_internals.has_started()
    monkeypatch.delitem(sys.modules, "jax")
    assert not jax_internals.has_started()
