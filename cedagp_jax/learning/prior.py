"""`learn_prior`: optax on Eq. 6, summed over earlier runs."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.spatial.distance import cdist
from tqdm import tqdm

from cedagp_jax.checks import check_count, check_optimizer, check_shape, is_number
from cedagp_jax.host import double_on_cpu, one_blas_thread
from cedagp_jax.learning.earlier_runs import Runs, read_runs
from cedagp_jax.numerics import pytrees
from cedagp_jax.records.prior import Prior, variables_of, with_prior
from cedagp_jax.space.problem import Problem, as_problem
from cedagp_jax.surrogates import fitting, prior_gp
from cedagp_jax.surrogates.prior_gp import PriorGP

Loss = Callable[[PriorGP, Array, Array, Array], Array]

_RUNS = 8  # in a step,
_POINTS = 32  # and points of each: about as many as a search has while the prior leads
_STRETCH = 100  # steps in a compiled call
_RATE = 3e-3
_DECAY = 3.0  # of the network's weights, over the number of runs
_OPTIMA = 64
_JITTER = 0.03  # in box widths


def learn_prior(
    runs: Any,
    bounds: Any,
    *,
    log_scale: Any = None,
    integrality: Any = None,
    maximize: bool = False,
    steps: int = 6000,
    held_out: float = 0.2,
    network: Callable[[Array], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    loss: Loss = prior_gp.likelihood_loss,
    start: Prior | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Prior:
    """Learn a GP's mean and kernel from earlier `runs` on problems of one family.

    Args:
        runs: A sweep that kept its points, or a list of sweeps, results of `minimize`, pairs
            (xs, ys), and paths of checkpoints, saved sweeps or CSV files. Runs may differ in
            length, scale and offset. A value that is not finite is a failure.
        bounds: Those of the searches to come, or their `Problem`.
        log_scale: As in `Problem`, like `integrality`.
        maximize: Whether high values are good in pairs and CSV files. Other runs know.
        steps: Updates of the weights.
        held_out: The share of the runs that a trial training leaves out, to report its loss on
            them. The prior itself learns from all. 0 skips that trial and halves the time, but
            a search is then slower to tell that the prior is wrong.
        network: Any pytree that can be called on a point (d,) of the unit box, such as an Equinox
            module. It gives three numbers and then any features, as one vector.
        optimizer: One of optax's, in place of AdamW.
        loss: `loss(gp, x, y, used)` of 32 points of one run, like `prior_gp.likelihood_loss`.
        start: A prior whose weights to go on from.
        seed: Decides the first weights, the runs held out and the points of each step.
        progress: Whether to show a bar.

    Example:
        >>> import numpy as np
        >>> from cedagp_jax import learn_prior
        >>> xs = np.random.default_rng(0).uniform(-1, 1, (40, 2))
        >>> runs = [(xs, ((xs - centre) ** 2).sum(axis=1)) for centre in np.linspace(0, 0.5, 10)]
        >>> prior = learn_prior(runs, [(-1, 1)] * 2, steps=300)
        >>> bool(prior.held_out_loss < prior.plain_loss)
        True
    """
    fun, bounds = (bounds, None) if isinstance(bounds, Problem) else (None, bounds)
    flags = {"log_scale": log_scale, "integrality": integrality, "maximize": maximize}
    problem = as_problem(fun, bounds, needs_fun=False, **flags)
    variables = variables_of(problem)
    steps = check_count("steps", steps)
    if not (is_number(held_out) and 0 <= held_out < 1):
        raise ValueError(f"held_out must be a share of the runs, from 0 to below 1: {held_out!r}")
    if start is not None and network is not None:
        raise ValueError("start has its own network: leave network out")
    earlier = with_prior({}, start, problem).get("prior")
    generator = np.random.default_rng(check_count("seed", seed, least=0))
    data = read_runs(runs, problem)
    count = len(data.x)
    optimizer = _adamw(steps, count) if optimizer is None else check_optimizer(optimizer)
    unseen, seen = np.split(generator.permutation(count), [min(round(held_out * count), count - 1)])
    bar = tqdm(total=steps * (1 + bool(len(unseen))), unit="step", disable=not progress)

    with double_on_cpu(), one_blas_thread(), bar:
        first = _first_gp(data, network, earlier, generator)
        training = _Training(first, loss, optimizer, steps, generator, bar)
        with_it = without = None
        if len(unseen):
            with_it, without = training.judge(training.run(data.take(seen))[0], data.take(unseen))
        gp, curve = training.run(data)
        if with_it is not None:
            gp = gp._replace(promise=jnp.fmax(without - with_it, 0))
        return Prior(jax.device_get(gp), curve, with_it, without, variables)


class _Training:
    """Trains the network and kernel of the `first` GP. All of its runs share one compiled step."""

    def __init__(
        self,
        first: PriorGP,
        loss: Loss,
        optimizer: optax.GradientTransformation,
        steps: int,
        generator: np.random.Generator,
        bar: tqdm,
    ) -> None:
        self._first = first
        self._weights, self._static = pytrees.partition(first[:2], pytrees.is_continuous)
        self._loss = loss
        self._optimizer = optimizer
        self._steps = steps
        self._generator = generator
        self._bar = bar
        self._advance = jax.jit(functools.partial(jax.lax.scan, self._step))

    def run(self, data: Runs) -> tuple[PriorGP, np.ndarray]:
        """The trained GP, and the mean loss of each stretch of steps."""
        tuning = fitting.start(self._optimizer, self._weights)
        curve = []
        for done in range(0, self._steps, _STRETCH):
            count = min(_STRETCH, self._steps - done)
            tuning, losses = self._advance(tuning, self._sample(data, count, _RUNS))
            if not (np.isfinite(losses).any() and np.isfinite(optax.tree.sum(tuning.theta))):
                raise ValueError(
                    f"the loss or its gradient is not finite by step {done + count}: "
                    "check the loss and the network, or lower the optimizer's rate"
                )
            curve.append(np.nanmean(losses))
            self._bar.set_postfix(loss=f"{curve[-1]:.2f}", refresh=False)
            self._bar.update(count)
        return self._gp(tuning.theta), np.array(curve)

    def judge(self, gp: PriorGP, data: Runs) -> list[Any]:
        """`likelihood_loss` on these runs, with the `gp` and without."""

        def both(x: Array, y: Array, used: Array) -> Array:
            plain = jnp.stack(
                [prior_gp.plain_loss(x, y, used, warp) for warp in prior_gp.OutputWarp]
            )
            return jnp.stack([prior_gp.likelihood_loss(gp, x, y, used), plain.mean() / used.sum()])

        losses = jax.jit(jax.vmap(both))(*self._sample(data, _RUNS * _STRETCH))
        return np.nanmean(losses, axis=0).tolist()

    def _gp(self, weights: Any) -> PriorGP:
        network, kernel = self._static.combine(weights)
        return self._first._replace(network=network, kernel=kernel)

    def _step(self, tuning: fitting.Tuning, batch: Runs) -> tuple[fitting.Tuning, Array]:
        def loss(weights: Any) -> Array:
            each = jax.vmap(functools.partial(self._loss, self._gp(weights)))(*batch)
            return jnp.mean(check_shape("the loss of each run", each, (_RUNS,)))

        value, gradient = jax.value_and_grad(loss)(tuning.theta)
        stepped = fitting.step(self._optimizer, tuning, loss, value, gradient, 1.0)
        sound = jnp.isfinite(value + optax.tree.sum(gradient))
        return optax.tree.where(sound, stepped, tuning), jnp.where(sound, value, jnp.nan)

    def _sample(self, data: Runs, *shape: int) -> Runs:
        """Random points of random runs, with these leading axes."""
        runs = self._generator.integers(len(data.x), size=(*shape, 1))
        lots = self._generator.random((*shape, data.y.shape[1])) + ~data.used[runs[..., 0]]
        return data.take((runs, np.argsort(lots)[..., :_POINTS]))


def _adamw(steps: int, runs: int) -> optax.GradientTransformation:
    """The fewer the `runs`, the sooner the network would learn them by heart."""
    rate = optax.warmup_cosine_decay_schedule(0, _RATE, steps // 100, steps, _RATE / 30)
    adamw = optax.adamw(rate, weight_decay=_DECAY / runs, mask=(True, False))
    return optax.chain(optax.clip_by_global_norm(1.0), adamw)


def _first_gp(
    data: Runs, network: Any, earlier: PriorGP | None, generator: np.random.Generator
) -> PriorGP:
    dim = data.x.shape[2]
    if earlier is not None:
        network, kernel = earlier[:2]
    else:
        if network is None:
            network = prior_gp.perceptron(jax.random.key(generator.integers(2**32)), dim)
        kernel = prior_gp.first_kernel(dim, _count_features(network, dim))
    shape = _shape(data)
    optima = _typical_first(data.x[:, 0])
    # Moves about them fill the rest, so that priors of few runs and of many share one program.
    moves = _JITTER * generator.normal(size=(_OPTIMA - len(optima), dim)) @ shape.T
    more = np.clip(np.resize(optima, moves.shape) + moves, 0, 1)
    gp = PriorGP(network, kernel, jnp.vstack([optima, more]), jnp.asarray(shape))
    if earlier is not None:
        gp = gp._replace(promise=earlier.promise)
    return pytrees.as_arrays(gp, float)


def _count_features(network: Any, dim: int) -> int:
    try:
        shape = jax.eval_shape(lambda x: network(x), jnp.zeros(dim)).shape
    except Exception as error:
        raise ValueError(f"network must map a point ({dim},) to a vector: {error}") from error
    if len(shape) != 1 or shape[0] < prior_gp.HEADS:
        raise ValueError(f"network must give at least {prior_gp.HEADS} numbers, not shape {shape}")
    return shape[0] - prior_gp.HEADS


def _shape(data: Runs) -> np.ndarray:
    """A factor (d, d) of how the better half of a run's points lie about its best, on average."""
    dim = data.x.shape[2]
    scatters = []
    for x, used in zip(data.x, data.used, strict=True):
        moves = x[used][: max(math.ceil(used.sum() / 2), dim + 1)] - x[0]
        scatters.append(moves.T @ moves / np.sum(moves**2))
    return np.linalg.cholesky(dim * np.mean(scatters, axis=0) + 1e-4 * np.eye(dim))


def _typical_first(optima: np.ndarray) -> np.ndarray:
    """Of the `optima` (r, d), each next one brings all of them nearest to one that is chosen."""
    distances = cdist(optima[:: math.ceil(len(optima) / 1000)], optima)
    nearest = np.full((len(distances), 1), np.inf)
    chosen: list[int] = []
    for _ in range(min(len(optima), _OPTIMA)):
        totals = np.minimum(distances, nearest).sum(axis=0)
        totals[chosen] = np.inf
        chosen.append(int(np.argmin(totals)))
        nearest = np.minimum(nearest, distances[:, chosen[-1:]])
    return optima[chosen]
