"""What each continuous setting of `ceda-gp-plus` is worth: the BBOB score with it changed alone.

python -m experiments.settings      (needs the `peers` extra; it resumes)
"""

import functools

import jax
import numpy as np

from cedagp_jax import sweep
from cedagp_jax.analysis.contenders import TARGETS
from experiments.runner import markdown, run_one
from experiments.suites import Suite

SUITE = Suite("bbob", 10, 800, range(6, 8))  # the comparison reports on other instances
PROBLEMS = np.array([(f, i) for f in SUITE.functions for i in SUITE.instances])
# Each value turns its mechanism off, or as nearly as it can.
CHANGES = {
    "follow_rate": 0.0,
    "persistence_rate": 0.0,
    "clarity_gain": 0.0,
    "reach": 1.7,
    "trust_radius": 10.0,
    "step_pull": 0.0,
    "look_ahead": 0.0,
    "weak_interaction": 0.0,
    "head_start": 0.0,
    "allowance": 0.0,
    "flexibility": 0.0,
    "patience": 3.0,
    "hopeless_gap": 1e30,
}
_problem = functools.cache(SUITE.problem)


def _error(x: np.ndarray, which: np.ndarray) -> np.float64:
    problem = _problem(*np.asarray(which).tolist())
    return np.float64(problem.fun(np.asarray(x)))


def objective(x: jax.Array, which: jax.Array) -> jax.Array:
    return jax.pure_callback(_error, jax.ShapeDtypeStruct((), x.dtype), x, which)


def scores(**options: float) -> list[float]:
    """Each problem's share of targets. All settings share one compile, and the seeds."""
    bounds = [(-5, 5)] * SUITE.dim
    budget = SUITE.budget
    arguments = {"per_seed": PROBLEMS, "max_evals": budget, "options": options}
    found = sweep(objective, bounds, "ceda-gp-plus", len(PROBLEMS), **arguments).fun
    errors = found - [_problem(*which).minimum for which in PROBLEMS.tolist()]
    return np.mean(errors[:, None] <= TARGETS, axis=1).tolist()


def main() -> None:
    default = np.array(run_one("settings/default", scores))
    rows = [["The defaults", f"{default.mean():.3f}", ""]]
    for name, value in CHANGES.items():
        changed = run_one(f"settings/{name}-{value:g}", functools.partial(scores, **{name: value}))
        gains = changed - default
        error = gains.std(ddof=1) / len(gains) ** 0.5
        rows.append(
            [
                f"`{name}` = {value:g}",
                f"{np.mean(changed):.3f}",
                f"{gains.mean():+.3f} ± {error:.3f}",
            ]
        )
        print(rows[-1], flush=True)
    print(markdown(["Change", "Score", "Difference"], rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)  # a callback sees only the global flag
    main()
