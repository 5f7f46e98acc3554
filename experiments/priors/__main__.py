"""Rewrite the tables and the plot of docs/results/priors.md. It resumes, and copies share the work.

python -m experiments.priors      (needs the `plot` and `real` extras; an hour on one core)
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

from cedagp_jax import Prior, learn_prior, load_prior, minimize, sweep
from experiments.priors import losses
from experiments.priors.families import FAMILIES, MEMBERS
from experiments.runner import DOCS, RUNS, markdown, publish, run_all, run_one

PAGE = "priors.md"
EARLIER = 40
UNSEEN = [(member, seed) for member in range(EARLIER, MEMBERS) for seed in (member, 100 + member)]
COUNTS = 3, 10, EARLIER
LOSSES = {"ranking": losses.ranking_loss, "regret": losses.regret_loss}
# Each has the other's number of variables.
WRONG = {"drug": "fertility", "coating": "crane", "servo": "sea", "equaliser": "arm"}
WRONG |= {other: name for name, other in WRONG.items()}
SMALL = {"population": 60, "elites": 6, "training_size": 50, "interval": 3}


class Members:
    """The problems of a family, on the unit box, so that a wrong family's prior is accepted."""

    def __init__(self, name: str) -> None:
        family = FAMILIES[name]
        low, high = np.transpose(family.bounds)
        self.bounds = [(0, 1)] * len(low)
        self.rows = family.draw(np.random.default_rng(0))
        self.fun = jax.jit(lambda unit, row: family.fun(low + unit * (high - low), row))

    def search(
        self, member: int, seed: int, budget: int, first: Any = (), prior: Prior | None = None
    ) -> tuple[list[list[float]], list[float]]:
        """Every point and value, as the objective saw them. It warm-starts from any `first`."""
        xs: list[list[float]] = []
        ys: list[float] = []

        def counted(x: np.ndarray) -> float:
            xs.append(x.tolist())
            ys.append(float(self.fun(x, self.rows[member])))
            return ys[-1]

        known = first, [counted(x) for x in first]
        left = budget - len(first)
        minimize(counted, self.bounds, max_evals=left, seed=seed, warm_start=known, prior=prior)
        return xs, ys


members = functools.cache(Members)


def earlier_runs(name: str) -> list[Any]:
    def make() -> list[Any]:
        return [members(name).search(member, member, 200) for member in range(EARLIER)]

    return run_one(f"priors/{name}-earlier", make)


def learned(name: str, count: int = EARLIER, loss: str | None = None) -> tuple[Prior, float]:
    """The prior from so many runs, trained further on any `loss`, and the seconds that it took."""
    file = RUNS / "priors" / f"{name}-{count}-{loss}.npz"
    runs = earlier_runs(name)[:count]
    how: dict[str, Any] = {}
    if loss:
        how = {"start": learned(name)[0], "loss": LOSSES[loss], "optimizer": optax.adam(1e-4)}
        how |= {"steps": 1000, "held_out": 0}

    def learn() -> float:
        start = time.perf_counter()
        learn_prior(runs, members(name).bounds, **how).save(file)
        return time.perf_counter() - start

    seconds = run_one(f"priors/{file.stem}-seconds", learn)
    return load_prior(file), seconds


def curves(name: str) -> dict[str, list[list[float]]]:
    """The values of each contender's runs on the unseen members."""
    family = members(name)
    optima = np.array([xs[np.nanargmin(ys)] for xs, ys in earlier_runs(name)])

    def with_prior(source: tuple[Any, ...] | None, budget: int = 100) -> list[list[float]]:
        prior = None if source is None else learned(*source)[0]
        return [family.search(*run, budget, prior=prior)[1] for run in UNSEEN]

    def from_optima() -> list[list[float]]:
        tens = (np.random.default_rng(seed).permutation(optima)[:10] for _, seed in UNSEEN)
        return [family.search(*run, 100, ten)[1] for run, ten in zip(UNSEEN, tens, strict=True)]

    def of_the_paper(source: str | None) -> list[list[float]]:
        numbers, seeds = np.transpose(UNSEEN)
        given = {"per_seed": family.rows[numbers], "max_evals": 300, "options": SMALL}
        prior = None if source is None else learned(source)[0]
        return sweep(family.fun, family.bounds, "ceda-gp", seeds, **given, prior=prior).ys.tolist()

    partial = functools.partial
    pieces: dict[str, Callable[[], Any]] = {"default": partial(with_prior, None)}
    pieces |= {"optima": from_optima}
    pieces |= {str(count): partial(with_prior, (name, count)) for count in COUNTS}
    pieces |= {loss: partial(with_prior, (name, EARLIER, loss), 30) for loss in LOSSES}
    pieces |= {"wrong": partial(with_prior, (WRONG[name],), 150)}
    sources = {"paper": None, "paper-prior": name, "paper-wrong": WRONG[name]}
    pieces |= {key: partial(of_the_paper, source) for key, source in sources.items()}
    return run_all(f"priors/{name}", pieces)


def decades(ys: list[list[float]]) -> np.ndarray:
    """log10 of the best value so far, for each member (members, evaluations)."""
    logs = np.log10(np.fmin.accumulate(np.array(ys), axis=1))
    return logs.reshape(MEMBERS - EARLIER, -1, logs.shape[1]).mean(axis=1)


def tables(found: dict[str, dict[str, np.ndarray]]) -> dict[str, str]:
    def table(header: list[str], cells: Callable[[str], list[Any]]) -> str:
        return markdown(["Family", *header], ([name, *cells(name)] for name in found))

    def at(name: str, budgets: tuple[int, ...], *contenders: str) -> list[str]:
        means = ([found[name][key][:, n - 1].mean() for n in budgets] for key in contenders)
        return [" / ".join(f"{mean:.2f}" for mean in row) for row in means]

    def lead(name: str, ours: int, rival: str, theirs: int, key: str = str(EARLIER)) -> str:
        gains = found[name][rival][:, theirs - 1] - found[name][key][:, ours - 1]
        return f"{gains.mean():+.2f} ± {gains.std(ddof=1) / len(gains) ** 0.5:.2f}"

    def leads(name: str) -> list[str]:
        contests = (30, "default", 100), (30, "optima", 30), (100, "default", 100)
        return [lead(name, *contest) for contest in (*contests, (100, "optima", 100))]

    def delays(name: str) -> list[str]:
        default, wrong = (found[name][key].mean(axis=0) for key in ("default", "wrong"))
        reached = {n: np.flatnonzero(wrong <= default[n - 1] + 1e-9) + 1 for n in (30, 50, 100)}
        return [
            WRONG[name],
            *(str(k[0] - n) if len(k) else f"over {150 - n}" for n, k in reached.items()),
        ]

    def training(name: str) -> list[str]:
        prior, seconds = learned(name)
        further = (lead(name, 30, str(EARLIER), 30, loss) for loss in LOSSES)
        return [f"{seconds:.0f}", f"{prior.held_out_loss:.2f}", f"{prior.plain_loss:.2f}", *further]

    contests = "At 30, over the default at 100", "At 30, over optima", "At 100, over the default"
    return {
        "scores": table(
            ["Variables", "Default", "Optima", *(f"Prior of {count} runs" for count in COUNTS)],
            lambda name: [
                len(FAMILIES[name].bounds),
                *at(name, (30, 100), "default", "optima", *map(str, COUNTS)),
            ],
        ),
        "leads": table([*contests, "At 100, over optima"], leads),
        "wrong": table(["The prior's family", "At 30", "At 50", "At 100"], delays),
        "training": table(
            ["Seconds", "Held-out loss", "Plain loss", "Ranking", "Regret"], training
        ),
        "paper": table(
            ["No prior", "Its own", "The wrong one"],
            lambda name: at(name, (300,), "paper", "paper-prior", "paper-wrong"),
        ),
    }


def draw(found: dict[str, dict[str, np.ndarray]]) -> None:
    figure = Figure((12, 5.5), layout="constrained")
    labels = {"default": "Default", "optima": "Optima", "40": "Prior", "wrong": "Wrong prior"}
    for ax, (name, each) in zip(figure.subplots(2, 4).ravel(), found.items(), strict=True):
        for key, label in labels.items():
            ax.plot(np.arange(3, 101), each[key][:, 2:100].mean(axis=0), label=label)
        ax.set(title=name, xlabel="exact evaluations", ylabel="mean log10 of the best value")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(labels))
    figure.savefig(DOCS / "figures" / "priors.png", dpi=80)


def main() -> None:
    every = run_all("priors/all", {name: functools.partial(curves, name) for name in FAMILIES})
    found = {name: {key: decades(ys) for key, ys in every[name].items()} for name in every}
    for marker, table in tables(found).items():
        publish(PAGE, marker, table)
    draw(found)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
