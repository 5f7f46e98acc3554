"""Table 2's counterpart, with rank tests."""

import numpy as np

from cedagp_jax.analysis.rank_tests import holm, unpaired_test
from experiments.paper.runs import METHODS, QUICK, SOLVED, Scale, outcome
from experiments.six import FUNCTIONS, sweep_function
from experiments.store import markdown, stored


def verdicts(pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    """For each pair of samples, "−" if the first is significantly worse, "+" if better."""
    tests = [unpaired_test(np.maximum(a, SOLVED), np.maximum(b, SOLVED)) for a, b in pairs]
    significant = holm([test.p for test in tests]) < 0.05
    return ["−+"[test.ahead] if s else "=" for s, test in zip(significant, tests, strict=True)]


def comparison(scale: Scale, moved: bool, preset: str) -> str:
    """Median errors, each marked against `ceda-gp`'s on the same function."""
    runs = {(m, f): outcome(scale, m, f, moved, preset=preset) for m in METHODS for f in FUNCTIONS}
    rivals = [(m, f) for m, f in runs if m != "ceda-gp"]
    pairs = [(runs[m, f].fun, runs["ceda-gp", f].fun) for m, f in rivals]
    marks = dict(zip(rivals, verdicts(pairs), strict=True))
    rows = [
        [f"`{m}`", f"{runs[m, FUNCTIONS[0]].nfev.max():,}"]
        + [f"{np.median(runs[m, f].fun):.2g} {marks.get((m, f), '')}".strip() for f in FUNCTIONS]
        for m in METHODS
    ]
    return markdown(["Method", "Evaluations", *FUNCTIONS], rows)


def precision(scale: Scale) -> str:
    """`ceda-gp`'s median errors in 32 and in 64 bits."""
    seeds = range(scale.seeds)

    def in_32_bits() -> list[list[float]]:
        arguments = {"dtype": "float32", "options": scale.options}
        return [sweep_function(f, seeds, scale.dim, **arguments).fun.tolist() for f in FUNCTIONS]

    errors = {
        64: [outcome(scale, "ceda-gp", f, True, preset="default").fun for f in FUNCTIONS],
        32: stored(f"{scale.name}/float32", in_32_bits, redo=scale is QUICK),
    }
    rows = [[bits, *(f"{np.median(fun):.2g}" for fun in funs)] for bits, funs in errors.items()]
    return markdown(["Bits", *FUNCTIONS], rows)
