"""The counterparts of Figs. 3-7. Each function returns its figure and, if it has one, a table."""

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
from experiments.paper.runs import METHODS, QUICK, SOLVED, Outcome, Scale, outcome
from experiments.paper.tables import verdicts
from experiments.six import FUNCTIONS
from experiments.store import markdown, stored

PRESETS = ("default", "literal")
CONTROLS = {"every 5": {}, "every 25": {"interval": 25}, "adaptive": {"control": "adaptive"}}
GENERATIONS = (3, 7, 17)


def gp_on_a_draw(_: Scale) -> tuple[Figure, str]:
    """Fig. 3: 30 noisy points from a GP with the paper's fitted values."""
    rng = np.random.default_rng(0)
    truth = gp.Hyperparameters(jnp.array(3.0), jnp.array([1.16]), jnp.array(0.89**2))
    x = np.concatenate([rng.uniform(-7, 7, 8), rng.normal(1, 1, 22)])[:, None]
    y = rng.multivariate_normal(np.zeros(len(x)), gp.noisy_covariance(truth, x))
    grid = np.linspace(-8, 8, 400)[:, None]
    dense = np.sum(np.abs(grid - x.T) < 1, axis=1) >= 5
    figure, rows = Figure((9, 3.2), layout="constrained"), []
    for ax, preset in zip(figure.subplots(1, 2), PRESETS, strict=True):
        # The literal reading does not learn the noise: it is told the paper's 0.89.
        learn = preset == "default"
        priors = gp_fit.Priors(noise_floor=1e-10 if learn else truth.noise / truth.variance)
        theta = jax.jit(gp_fit.fit, static_argnames="learn_noise")(x, y, priors, learn_noise=learn)
        prediction = gp.predict(gp.condition(theta, x, y), grid)
        plot.gp_bands(grid, prediction, ax, data=(x, y)).set_title(preset)
        widths = prediction.std[dense].mean(), prediction.std[~dense].mean()
        numbers = theta.variance, theta.lengths[0], theta.noise**0.5, *widths
        rows.append([preset, *(f"{number:.2f}" for number in numbers)])
    return figure, markdown(["Reading", "v0", "λ", "σ_n", "σ̂ where dense", "σ̂ elsewhere"], rows)


def evolution_control(scale: Scale) -> tuple[Figure, str]:
    """Fig. 4: fixed and adaptive control on Rosenbrock."""
    figure, cells, pairs = Figure((9, 3.4), layout="constrained"), [], []
    for ax, preset in zip(figure.subplots(1, 2), PRESETS, strict=True):
        runs = {
            name: outcome(scale, "ceda-gp", "rosenbrock", False, preset=preset, **options)
            for name, options in CONTROLS.items()
        }
        _curves(ax, runs, preset).legend()
        cells += [(preset, name, run) for name, run in runs.items()]
        pairs += [(run.fun, runs["every 5"].fun) for name, run in runs.items() if name != "every 5"]
    marks = iter(verdicts(pairs))
    rows = [
        [preset, name, f"{np.median(run.nfev):,.0f}", f"{np.median(run.fun):.3g}"]
        + ["" if name == "every 5" else next(marks)]
        for preset, name, run in cells
    ]
    return figure, markdown(["Reading", "Rebuild", "Evaluations", "Error", "Against every 5"], rows)


def convergence(scale: Scale) -> tuple[Figure, str]:
    """Fig. 5, for both readings."""
    figure = Figure((11, 10), layout="constrained")
    panels = itertools.product(PRESETS, FUNCTIONS)
    for ax, (preset, function) in zip(figure.subplots(4, 3).flat, panels, strict=True):
        runs = {m: outcome(scale, m, function, False, preset=preset) for m in METHODS}
        _curves(ax, runs, f"{function}, {preset}").set(xscale="log", xlim=(100, None))
    figure.axes[0].legend()
    return figure, ""


def cost(scale: Scale) -> tuple[Figure, str]:
    """Fig. 6: exact evaluations."""
    figure = Figure((5, 2.4), layout="constrained")
    counts = [outcome(scale, m, "quadric", False, preset="default").nfev.max() for m in METHODS]
    ax = figure.subplots()
    ax.bar_label(ax.barh(METHODS, counts), fmt="{:,.0f}", padding=3)
    ax.set(xlabel="exact evaluations in 100 generations", xlim=(0, 1.18 * max(counts)))
    return figure, ""


def surrogate_quality(scale: Scale) -> tuple[Figure, str]:
    """Fig. 7: each surrogate on the offspring that it scores, on 2-D Rosenbrock."""
    figure, rows = Figure((10, 11), layout="constrained"), []
    panels = itertools.product(PRESETS, ("ceda-gp", "ceda-rbf"))
    for axes, (preset, name) in zip(figure.subplots(4, 3), panels, strict=True):
        label = f"{scale.name}/offspring-{name}-{preset}"
        pairs = np.array(
            stored(label, lambda n=name, p=preset: _offspring(scale, n, p), scale is QUICK)
        )
        rows.append([preset, f"`{name}`"])
        for ax, generation, seeds in zip(axes, GENERATIONS, pairs.swapaxes(0, 1), strict=True):
            title = f"{name}, {preset}, gen. {generation}"
            plot.predicted_against_exact(*seeds[0], ax).set_title(title)
            error = np.median([np.mean(np.abs(guess - y)) / np.std(y) for guess, y in seeds])
            agreement = np.nanmedian([spearmanr(*pair).statistic for pair in seeds])
            rows[-1].append(f"{error:.2g} ({agreement:.2f})")
    return figure, markdown(["Reading", "Method", *(f"Generation {g}" for g in GENERATIONS)], rows)


def _offspring(scale: Scale, name: str, preset: str) -> list:
    """Predicted and exact values: (seeds, generations, 2, offspring)."""
    method, params = make_method(name, 2, preset=preset, **scale.options)
    rosenbrock, count = BENCHMARKS["rosenbrock"], method.config.offspring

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


def _curves(ax: Axes, runs: dict[str, Outcome], title: str) -> Axes:
    for label, run in runs.items():
        shown = run.at <= run.nfev.max()
        low, median, high = np.quantile(
            np.maximum(run.curves[:, shown], SOLVED), (0.25, 0.5, 0.75), axis=0
        )
        ax.plot(run.at[shown], median, label=label)
        ax.fill_between(run.at[shown], low, high, alpha=0.2, linewidth=0)
    ax.set(title=title, yscale="log", xlabel="exact evaluations", ylabel="best error")
    return ax
