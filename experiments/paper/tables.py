"""Table 2's counterpart, with rank tests."""

import numpy as np
from scipy.stats import mannwhitneyu

from experiments.paper.runs import METHODS, QUICK, SOLVED, Scale, outcome
from experiments.six import FUNCTIONS, sweep_function
from experiments.store import markdown, stored


def holm(p_values: np.ndarray) -> np.ndarray:
    """p-values corrected for multiple comparisons by Holm's step-down rule."""
    order = np.argsort(p_values)
    corrected = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)[np.argsort(order)]


def verdicts(pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    """For each pair of samples, "−" if the first is significantly worse, "+" if better."""
    tests = [mannwhitneyu(np.maximum(a, SOLVED), np.maximum(b, SOLVED)) for a, b in pairs]
    significant = holm(np.nan_to_num([test.pvalue for test in tests], nan=1)) < 0.05
    worse = [
        test.statistic > len(a) * len(b) / 2 for test, (a, b) in zip(tests, pairs, strict=True)
    ]
    return [("−" if w else "+") if s else "=" for s, w in zip(significant, worse, strict=True)]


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
