"""All that decides a sweep's numbers, written so that another process can recognise it."""

import collections
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cedagp_jax.algorithms.choice import describe
from cedagp_jax.algorithms.contract import name_of
from cedagp_jax.numerics.pytrees import with_leaves
from cedagp_jax.numerics.snapshot import TracedFunction, digest, snapshot
from cedagp_jax.records.sweep_checkpoint import Label
from cedagp_jax.records.tree_arrays import tree_arrays
from cedagp_jax.space.box import Box, make_box
from cedagp_jax.sweeps.program import Jobs, SweepPlan, Traced
from cedagp_jax.sweeps.run import Run, observed_run, residual_count

_RANDOM_FLAGS = ("jax_default_prng_impl", "jax_threefry_partitionable")


def identity(traced: Traced, axes: dict[str, np.ndarray]) -> dict[str, Any]:
    """What all runs share. A refusal names the first difference, so the plainest come first."""
    plan = traced.plan
    box = traced.domain.box
    method = traced.plan.method
    # The grid's own values label the runs.
    params = with_leaves(traced.params, dict.fromkeys(axes.keys() - {"seed"}))
    leaves, structure = jax.tree.flatten(traced.params)
    record = plan.record_program
    return {
        "method": name_of(method),
        **{name: fact for name, fact in _beyond_the_box(traced).items() if fact},
        "dtype": "float64" if plan.x64 else "float32",
        "bounds": np.stack([box.lower, box.upper], axis=1).tolist(),
        "log_scale": box.log.tolist(),
        "grid": sorted(set(axes) - {"seed"}),
        **describe(method, params),
        "max_evals": plan.max_evals or method.budget,
        "rounds": method.rounds(plan.max_evals),
        "keep_points": bool(plan.keep_points),
        "vectorize": bool(plan.vectorize),
        "jax": jax.__version__,
        "backend": jax.default_backend(),
        "generator": [jax.config.values.get(flag) for flag in _RANDOM_FLAGS],
        "objective": _lasting(traced.objective, "fun"),
        "data": digest(*traced.numbers),
        "search": _search(plan, structure, tuple(map(np.shape, leaves))),
        "length_scales": plan.length_scales,
        "record": record and digest(_lasting(record[0], "record"), str(record[1]), record[2]),
    }


def _beyond_the_box(traced: Traced) -> dict[str, Any]:
    """Each is left out unless it is used, so that a plain sweep's checkpoint stays as it was."""
    plan, fun, domain, *_ = traced
    return {
        "space": fun.space.as_json(),
        "maximize": fun.sign < 0,
        "residuals": residual_count(plan.method),
        "expensive_constraints": plan.parts.constraints,
        "integrality": domain.integers is not None and domain.integers.tolist(),
        "x0": domain.start is not None and domain.start.tolist(),
        "fresh_keys": plan.fresh_keys,
        "noisy": plan.parts.noisy,
        "aux": fun.outputs.has_aux and [*tree_arrays({"aux": _numbered(traced.aux)})],
    }


def _numbered(structure: Any) -> Any:
    return structure.unflatten(range(structure.num_leaves))


def labels(axes: dict[str, np.ndarray], jobs: Jobs) -> dict[Label, str]:
    """Each job's label, in order, with the digest of its row of `per_seed`."""
    seen: collections.Counter[Any] = collections.Counter()
    leaves = jax.tree.leaves(jobs.extra)
    seeds = len(axes["seed"])
    found = {}
    rows = [digest(*(leaf[at] for leaf in leaves)) for at in range(seeds)]
    for at, values in enumerate(itertools.product(*(axis.tolist() for axis in axes.values()))):
        place = dict(zip(axes, values, strict=True))
        seed = place.pop("seed")
        grid = tuple(place[name] for name in sorted(place))
        found[Label(grid, seed, seen[grid, seed])] = rows[at % seeds]
        seen[grid, seed] += 1
    return found


@functools.lru_cache(maxsize=16)
def _search(plan: SweepPlan, structure: Any, shapes: tuple[Any, ...]) -> str:
    """The method by what it computes: a version number would miss an edit, or a user's kernel."""

    def one_run(seed: jax.Array, params: Any, box: Box) -> Run:
        def evaluate(unit: jax.Array, _: jax.Array) -> tuple[jax.Array, None]:
            value = jnp.sum(box.from_unit(unit, jnp))
            return jnp.full(1 + more, value) if more else value, None

        more = plan.parts.constraints + residual_count(plan.method)
        key = jax.random.key(seed)
        result = observed_run(plan.method, params, evaluate, key, plan.max_evals).run
        return result._replace(state=None)

    with jax.enable_x64(plan.x64):
        dtype = jnp.result_type(float)
        params = structure.unflatten(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
        box = make_box([(0, 1)] * plan.method.dim)
        program, numbers = snapshot(one_run, jax.ShapeDtypeStruct((), np.uint32), params, box)
    return digest(_lasting(program, "the method"), *numbers)


def _lasting(program: TracedFunction, what: str) -> str:
    if program.computing_callbacks:
        raise ValueError(
            f"{what} has a callback, and a checkpoint could not tell if the code behind it "
            "changed: use minimize with a checkpoint for each seed, or save the sweep when it ends"
        )
    return program.lasting
