"""Score the shares of `plot.importance`, on the points of real runs, against the true ones.

python -m experiments.importance --dims 6 12 --seeds 10 11
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from cedagp_jax import minimize
from cedagp_jax.analysis.findings import findings_of
from cedagp_jax.analysis.importance import CannotTell, Importance, importance_of

Function = Callable[[np.ndarray], np.ndarray]
_LARGE = 0.05  # a share that is scored

# Of points (..., d) in the unit box, and of their offsets from a minimum. The rest are inert.
TUNED_ON: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "graded bowl": lambda u, z: z[..., :4] ** 2 @ [1, 0.5, 0.2, 0.02],
    "full bowl": lambda u, z: z**2 @ 0.7 ** np.arange(z.shape[-1]),
    "slope": lambda u, z: u[..., :3] @ [3, -2, 1],
    "product": lambda u, z: (2 * u[..., 0] - 1) * (2 * u[..., 1] - 1) + z[..., 2] ** 2,
    "ishigami": lambda u, z: _ishigami(np.pi * (2 * u - 1)),
    "friedman": lambda u, z: (
        10 * np.sin(np.pi * u[..., 0] * u[..., 1]) + 20 * z[..., 2] ** 2 + u[..., 3:5] @ [10, 5]
    ),
    "rosenbrock": lambda u, z: np.sum(
        100 * (4 * z[..., 1:4] + 1 - (4 * z[..., :3] + 1) ** 2) ** 2 + 16 * z[..., :3] ** 2, -1
    ),
    "many decades": lambda u, z: np.exp(np.abs(z[..., :3]) @ [40, 20, 10]),
    "rastrigin": lambda u, z: np.sum(
        100 * z[..., :4] ** 2 - 10 * np.cos(20 * np.pi * z[..., :4]), -1
    ),
    "narrow well": lambda u, z: 0.1 * z[..., 3] ** 2 - np.exp(-20 * np.sum(z[..., :3] ** 2, -1)),
    "steps": lambda u, z: np.floor(8 * np.abs(z[..., :3])) @ [3, 2, 1],
    "switch": lambda u, z: z[..., 0] ** 2 + np.maximum(np.abs(z[..., 0]) - 0.2, 0) * u[..., 1],
}
FUNCTIONS = TUNED_ON | {
    "ackley": lambda u, z: (
        -20 * np.exp(-4 * np.sqrt(np.mean(z[..., :4] ** 2, -1)))
        - np.exp(np.mean(np.cos(40 * np.pi * z[..., :4]), -1))
    ),
    "valley": lambda u, z: 100 * (z[..., :3] @ [1, -0.6, 0.3]) ** 2 + np.sum(z[..., :5] ** 2, -1),
    "sobol g": lambda u, z: np.prod((np.abs(4 * z[..., :4]) + [0.1, 1, 4, 9]) / [1, 2, 5, 10], -1),
    "largest": lambda u, z: np.max(np.abs(z[..., :4]) * [1, 0.7, 0.5, 0.1], -1),
    "penalty": lambda u, z: np.where(z[..., 0] > 0.12, 1e30, np.sum(z[..., :3] ** 2, -1)),
    "decay fit": lambda u, z: np.sum((_decay(u) - _decay(u - z)) ** 2, -1),
}


def _decay(u: np.ndarray) -> np.ndarray:
    return 3 * u[..., :1] * np.exp(-4 * u[..., 1:2] * np.linspace(0, 4, 12)) + u[..., 2:3] / 2


def _ishigami(x: np.ndarray) -> np.ndarray:
    return np.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * np.sin(x[..., 1]) ** 2


def instance(name: str, dim: int, seed: int) -> Function:
    """With its variables shuffled and its minimum moved."""
    random = np.random.default_rng([seed, dim, list(FUNCTIONS).index(name)])
    order = random.permutation(dim)
    minimum = random.uniform(0.15, 0.85, dim)
    return lambda x: FUNCTIONS[name](x[..., order], x[..., order] - minimum)


def true_shares(fun: Function, starts: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """As docs/reference/results.md defines them, by plain Monte Carlo on the function itself."""
    seen = fun(starts)
    dim = len(tried)
    knee = np.quantile((seen - seen.min())[seen > seen.min()], 0.9, method="lower")
    starts = np.tile(starts, (20_000 // len(starts), 1))
    draws = np.random.default_rng(1).uniform(*tried.T, starts.shape)

    def level(x: np.ndarray) -> np.ndarray:
        return np.log1p((np.clip(fun(x), seen.min(), seen.max()) - seen.min()) / knee)

    moved = [level(np.where(np.arange(dim) == i, draws, starts)) for i in range(dim)]
    changes = np.abs(moved - level(starts)).mean(axis=1)
    return changes / changes.sum()


def estimate(xs: np.ndarray, ys: np.ndarray) -> Importance | None:
    try:
        return importance_of(findings_of(OptimizeResult(xs=xs, ys=ys)))
    except CannotTell:
        return None


def score(fun: Function, xs: np.ndarray, ys: np.ndarray) -> dict[str, np.ndarray] | None:
    """The estimate beside the truth, or None if the run cannot tell."""
    if (found := estimate(xs, ys)) is None:
        return None
    true = true_shares(fun, xs[found.rows], found.tried[np.argsort(found.variables)])
    true = true[found.variables]
    shares, low, high, _ = found.shares
    return {
        "error": np.abs(shares - true).max(),
        "held": ((low <= true) & (true <= high))[true >= _LARGE],
        "inert": shares[true == 0].max(initial=0),
    }


def cases(name: str, dim: int, seed: int, method: str) -> Iterator[tuple[str, dict | None]]:
    fun = instance(name, dim, seed)
    random = np.random.default_rng(seed)
    options = {"bounds": [(0, 1)] * dim, "max_evals": 40 * dim, "seed": seed, "method": method}
    run = minimize(fun, **options)
    for each in 8, 40:
        yield f"{each} per variable", score(fun, run.xs[: each * dim], run.ys[: each * dim])
    noise = 0.2 * np.subtract(*np.quantile(fun(random.random((1000, dim))), [0.5, 0.1]))
    run = minimize(lambda x: fun(x) + noise * random.normal(), **options)
    yield "40 per variable, noisy", score(fun, run.xs, run.ys)


def fooled_by_noise(dim: int, seed: int, method: str) -> Iterator[bool]:
    """Whether shares are given for an objective that no variable changes."""
    random = np.random.default_rng([seed, dim])
    for each in 5, 8, 12, 20, 40:
        options = {"max_evals": each * dim, "seed": seed + 100 * each, "method": method}
        run = minimize(lambda x: random.normal(), [(0, 1)] * dim, **options)
        yield estimate(run.xs, run.ys) is not None


def row(label: str, scores: list[dict | None]) -> str:
    cells = [label, f"{len(told := list(filter(None, scores)))} of {len(scores)}"]
    if told:
        errors, held, inert = ([each[key] for each in told] for key in ("error", "held", "inert"))
        cells.append(f"{np.median(errors):.2f}, {max(errors):.2f}")
        cells.append(f"{np.concatenate(held).mean():.0%}")
        cells.append(f"{np.median(inert):.2f}, {max(inert):.2f}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[6, 12])
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11])
    parser.add_argument("--method", default="ceda-gp-plus")
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=FUNCTIONS)
    args = parser.parse_args()
    groups = defaultdict(list)
    fooled = []
    for dim in args.dims:
        for seed in args.seeds:
            for name in args.functions:
                for label, scored in cases(name, dim, seed, args.method):
                    kind = "tuned on" if name in TUNED_ON else "others"
                    groups[f"{kind}, {label}"].append(scored)
                    print(row(f"{name}, d = {dim}, seed {seed}, {label}", [scored]), flush=True)
            fooled.extend(fooled_by_noise(dim, seed, args.method))
    print("\n| Runs | Told | Error: median, worst | Ranges that hold | Inert: median, worst |")
    for label, scores in groups.items():
        print(row(label, scores))
    print(f"| noise alone | {sum(fooled)} of {len(fooled)} |")


if __name__ == "__main__":
    main()
