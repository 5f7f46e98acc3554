"""The counterparts of Figs. 3-7. Each function returns its figure and, if it has one, a table."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import spearmanr

from cedagp_jax import make_method, plot
from cedagp_jax.problems import BENCHMARKS
from cedagp_jax.surrogates import gp, gp_fit
from experiments.paper.problems import FUNCTIONS, Suite
from experiments.paper.runs import METHODS, SOLVED, Outcome, Runs, Scale, outcomes
from experiments.paper.tables import verdicts
from experiments.runner import markdown, run_one

PRESETS = ("literal", "default")
CONTROLS = {"every 5": {}, "every 25": {"interval": 25}, "adaptive": {"control": "adaptive"}}
GENERATIONS = (3, 7, 17)


def all_runs(scale: Scale) -> list[Runs]:
    """Those that no table needs."""
    return [*(runs for p in PRESETS for runs in _controls(scale, p).values()), _plus(scale)]


def gp_on_a_draw(_: Scale) -> tuple[Figure, str]:
    """Fig. 3: 30 noisy points from a GP with the paper's fitted values."""
    rng = np.random.default_rng(0)
    truth = gp.Hyperparameters(jnp.array(3.0), jnp.array([1.16]), jnp.array(0.89**2))
    x = np.concatenate([rng.uniform(-7, 7, 8), rng.normal(1, 1, 22)])[:, None]
    y = rng.multivariate_normal(np.zeros(len(x)), gp.noisy_covariance(truth, x))
    grid = np.linspace(-8, 8, 400)[:, None]
    dense = np.sum(np.abs(grid - x.T) < 1, axis=1) >= 5
    figure = Figure((9, 3.2), layout="constrained")
    rows = []
    for ax, preset in zip(figure.subplots(1, 2), PRESETS, strict=True):
        # The literal reading does not learn the noise: it is told the paper's 0.89.
        learn = preset == "default"
        priors = gp_fit.Priors(noise_floor=1e-10 if learn else truth.noise / truth.variance)
        theta = jax.jit(gp_fit.fit, static_argnames="learn_noise")(x, y, priors, learn_noise=learn)
        prediction = gp.predict(gp.condition(theta, x, y), grid)
        plot.gp_bands(grid, prediction, ax, data=(x, y)).set_title(preset)
        ax.get_legend().remove()
        widths = prediction.std[dense].mean(), prediction.std[~dense].mean()
        numbers = theta.variance, theta.lengths[0], theta.noise**0.5, *widths
        rows.append([preset, *(f"{number:.2f}" for number in numbers)])
    _legend_above(figure)
    return figure, markdown(["Reading", "v0", "λ", "σ_n", "σ̂ where dense", "σ̂ elsewhere"], rows)


def evolution_control(scale: Scale) -> tuple[Figure, str]:
    """Fig. 4: fixed and adaptive control on Rosenbrock, each beside the usual at equal cost."""
    figure = Figure((10, 3.8), layout="constrained")
    rows = []
    for ax, preset in zip(figure.subplots(1, 2, sharey=True), PRESETS, strict=True):
        runs = {k: outcomes(each)["rosenbrock"] for k, each in _controls(scale, preset).items()}
        usual = runs["every 5"]
        pairs = []
        for name, run in runs.items():
            # A run whose budget is spent keeps its last error.
            _band(ax, np.arange(run.best.shape[1]), run.best, label=name)
            affordable = np.where(usual.spent <= run.nfev[:, None], usual.best, np.inf)
            pairs.append((run.fun, affordable.min(axis=1)))
        ax.set(title=preset, yscale="log", xlabel="generation", ylabel="best error")
        marks = ["", *verdicts(pairs[1:])]
        for (name, run), (own, other), mark in zip(runs.items(), pairs, marks, strict=True):
            counts = (f"{np.median(n):,.0f}" for n in (run.spent.argmax(axis=1), run.nfev))
            errors = f"{np.median(own):.3g} {mark}".strip(), f"{np.median(other):.3g}" * bool(mark)
            rows.append([preset, name, *counts, *errors])
    _legend_above(figure)
    header = ["Reading", "Rebuild", "Generations", "Evaluations", "Error", "Every 5, at that cost"]
    return figure, markdown(header, rows)


def convergence(scale: Scale) -> tuple[Figure, str]:
    """Fig. 5 on the moved functions, for both readings."""
    figure = Figure((11, 10.5), layout="constrained")
    panels = itertools.product(PRESETS, FUNCTIONS)
    for ax, (preset, function) in zip(figure.subplots(4, 3).flat, panels, strict=True):
        _curves(ax, {m: outcomes(scale.runs(m, "moved", preset))[function] for m in METHODS})
        ax.set(title=f"{function}, {preset}", xlim=(100, None))
    _legend_above(figure)
    return figure, ""


def overview(scale: Scale) -> tuple[Figure, str]:
    """The README's picture."""
    runs = {
        "eda: no surrogate": scale.runs("eda", "moved"),
        "ceda-gp: after the paper": scale.runs("ceda-gp", "moved"),
        "ceda-gp-plus: its successor": _plus(scale),
    }
    figure = Figure((7.5, 3.6), layout="constrained")
    ax = figure.subplots()
    _curves(ax, {label: outcomes(each)["ackley"] for label, each in runs.items()})
    ax.set(title=f"Ackley's function in {scale.dim} variables, optimum moved; {scale.seeds} seeds")
    ax.legend(loc="center left")
    return figure, ""


def cost(scale: Scale) -> tuple[Figure, str]:
    """Fig. 6: exact evaluations."""
    figure = Figure((5, 2.4), layout="constrained")
    counts = [outcomes(scale.runs(m, "moved", "literal"))["quadric"].nfev.max() for m in METHODS]
    ax = figure.subplots()
    ax.bar_label(ax.barh(METHODS, counts), fmt="{:,.0f}", padding=3)
    ax.set(xlabel="exact evaluations in 100 generations", xlim=(0, 1.18 * max(counts)))
    return figure, ""


def surrogate_quality(scale: Scale) -> tuple[Figure, str]:
    """Fig. 7: each surrogate on the offspring that it scores, on 2-D Rosenbrock."""
    figure = Figure((10, 11), layout="constrained")
    rows = []
    panels = itertools.product(PRESETS, ("ceda-gp", "ceda-rbf"))
    for axes, (preset, name) in zip(figure.subplots(4, 3), panels, strict=True):
        label = f"paper/offspring-{name}-{preset}-{scale.seeds}"
        pairs = np.array(run_one(label, functools.partial(_offspring, scale, name, preset)))
        rows.append([preset, f"`{name}`"])
        for ax, generation, seeds in zip(axes, GENERATIONS, pairs.swapaxes(0, 1), strict=True):
            title = f"{name}, {preset}, gen. {generation}"
            plot.predicted_against_exact(*seeds[0], ax).set_title(title, pad=14)
            ax.locator_params(nbins=4)
            error = np.median([np.mean(np.abs(guess - y)) / np.std(y) for guess, y in seeds])
            agreement = np.nanmedian([spearmanr(*pair).statistic for pair in seeds])
            rows[-1].append(f"{error:.2g} ({agreement:.2f})")
    return figure, markdown(["Reading", "Method", *(f"Generation {g}" for g in GENERATIONS)], rows)


def _offspring(scale: Scale, name: str, preset: str) -> list:
    """Predicted and exact values: (seeds, generations, 2, offspring)."""
    method, params = make_method(name, 2, preset=preset, **scale.options)
    rosenbrock = BENCHMARKS["rosenbrock"]
    count = method.config.offspring

    def generation(state: object, _: None) -> tuple[object, jax.Array]:
        asked, batch = method.ask(state, params)
        y = jax.vmap(rosenbrock.fun)(rosenbrock.half_width * (2 * batch.x - 1))
        pair = jnp.stack([asked.prediction.mean[:count], y[:count]])
        return method.tell(asked, batch, y, params)[0], pair

    @jax.jit
    def one_seed(key: jax.Array) -> jax.Array:
        pairs = jax.lax.scan(generation, method.init(key, params), length=max(GENERATIONS) + 1)[1]
        return pairs[np.array(GENERATIONS)]

    return [one_seed(jax.random.key(seed)).tolist() for seed in range(scale.seeds)]


def _controls(scale: Scale, preset: str) -> dict[str, Runs]:
    suite = Suite("published", scale.dim, ("rosenbrock",))
    return {
        name: scale.runs("ceda-gp", "published", preset, **options)._replace(suite=suite)
        for name, options in CONTROLS.items()
    }


def _plus(scale: Scale) -> Runs:
    return Runs("ceda-gp-plus", Suite("moved", scale.dim, ("ackley",)), range(scale.seeds))


def _curves(ax: Axes, runs: dict[str, Outcome]) -> None:
    for label, run in runs.items():
        _band(ax, run.at, np.maximum(run.curves, SOLVED), label=label)
    ax.set(xscale="log", yscale="log", xlabel="exact evaluations", ylabel="best error")
    if ax.dataLim.ymin <= SOLVED:
        ax.axhline(SOLVED, color="grey", linestyle=":")
        words = f" errors below {SOLVED:.0e} are drawn here".replace("e-0", "e-")
        ax.text(0, SOLVED / 2, words, transform=ax.get_yaxis_transform(), va="top", color="grey")
        ax.set_ylim(bottom=SOLVED / 100)


def _band(ax: Axes, x: np.ndarray, errors: np.ndarray, label: str) -> None:
    """The median and quartiles of `errors` (seeds, n) at `x` (n,)."""
    low, median, high = np.quantile(errors, (0.25, 0.5, 0.75), axis=0)
    ax.plot(x, median, label=label)
    ax.fill_between(x, low, high, alpha=0.2, linewidth=0)


def _legend_above(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels))
