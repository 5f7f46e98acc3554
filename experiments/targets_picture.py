"""The picture in docs/reference/sweep.md: `python -m experiments.targets_picture`."""

from matplotlib.figure import Figure

from cedagp_jax import plot, sweep
from cedagp_jax.problems import BENCHMARKS
from experiments.runner import DOCS

SEEDS = range(20)
DIM = 5
SMALL = {"population": 60, "elites": 6, "training_size": 60}
OPTIONS = {"eda": SMALL, "ceda-gp": SMALL, "ceda-gp-plus": {}}


def main() -> None:
    ackley = BENCHMARKS["ackley"]
    placements = ackley.shifts(SEEDS, DIM), ackley.rotations(SEEDS, DIM)
    problem = {"bounds": ackley.bounds(DIM), "seeds": SEEDS, "per_seed": placements}
    results = {
        method: sweep(ackley.rotated, method=method, max_evals=1000, options=options, **problem)
        for method, options in OPTIONS.items()
    }
    figure = Figure((6.4, 3.4), layout="constrained")
    ax = plot.share_of_targets(results, figure.subplots())
    ax.set(title=f"Ackley, moved and rotated, d = {DIM}, {len(SEEDS)} seeds", xlim=(10, 1000))
    figure.savefig(DOCS / "figures" / "targets.png", dpi=110)


if __name__ == "__main__":
    main()
