"""The GP fit, EM and `minimize`, timed beside the libraries that people would otherwise use."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from cedagp_jax.distributions import mixture
from cedagp_jax.surrogates import gp, gp_fit
from experiments.contenders import CONTENDERS, OURS
from experiments.suites import Finished, Meter, Problem

SAME_LIKELIHOOD = 0.01  # nats


class Row(NamedTuple):
    work: str
    ours: float
    beside: str
    theirs: float
    note: str = ""


def timed(work: Callable[[], Any]) -> tuple[float, float, Any]:
    """The best of five times, what the first call took beyond that, and the result."""
    times = []
    for _ in range(6):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:]), times[0] - min(times[1:]), result


def gp_fits() -> list[Row]:
    """Everyone starts from the same Θ. JAX fits take the fewest steps that reach the likelihood."""
    import tinygp
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    rng = np.random.default_rng(0)
    x = rng.normal(size=(270, 10))
    y = np.sum(np.sin(x * np.linspace(0.5, 1, 10)) + 0.2 * x**2, axis=1) + 0.2 * rng.normal(
        size=270
    )
    y = (y - y.mean()) / y.std()
    start = gp_fit.default_hyperparameters(x)
    shape = kernels.ConstantKernel() * kernels.RBF(np.asarray(start.lengths) / 2**0.5)
    scikit = GaussianProcessRegressor(shape + kernels.WhiteKernel(float(start.noise)))
    scikit_time, _, goal = timed(lambda: scikit.fit(x, y).log_marginal_likelihood_value_)

    def tiny_loss(logs: jax.Array) -> jax.Array:
        shape = tinygp.transforms.Linear(2**0.5 * jnp.exp(-logs[1:-1]), tinygp.kernels.ExpSquared())
        process = tinygp.GaussianProcess(jnp.exp(logs[0]) * shape, x, diag=jnp.exp(logs[-1]))
        return -process.log_probability(y)

    @jax.jit
    def tiny(steps: int) -> jax.Array:
        lbfgs = optax.lbfgs()
        logs = jnp.log(jnp.hstack(start))

        def step(_: int, carry: Any) -> Any:
            logs, state = carry
            value, grad = optax.value_and_grad_from_state(tiny_loss)(logs, state=state)
            update, state = lbfgs.update(
                grad, state, logs, value=value, grad=grad, value_fn=tiny_loss
            )
            return logs + update, state

        return -tiny_loss(jax.lax.fori_loop(0, steps, step, (logs, lbfgs.init(logs)))[0])

    @jax.jit
    def ours(steps: int) -> jax.Array:
        return gp.log_likelihood(gp_fit.fit(x, y, gp_fit.Priors(0.0, 0.0), steps=steps), x, y)

    def to_goal(fit: Callable[[int], jax.Array]) -> tuple[float, float]:
        compile_time = timed(lambda: fit(1))[1]
        steps = next(n for n in range(1, 100) if fit(n) > goal - SAME_LIKELIHOOD)
        return timed(lambda: fit(steps))[0], compile_time

    our_time, our_compile = to_goal(ours)
    tiny_time, tiny_compile = to_goal(tiny)
    work = "GP fit, n = 270"
    return [
        Row(work, our_time, "scikit-learn", scikit_time, f"compile {our_compile:.1f} s"),
        Row(work, our_time, "tinygp with optax", tiny_time, f"its compile {tiny_compile:.1f} s"),
    ]


def mixture_fits(steps: int = 10) -> list[Row]:
    """Two components, and the same number of EM steps from each side's cheapest start."""
    from sklearn.mixture import GaussianMixture

    sets = np.random.default_rng(0).normal(size=(20, 90, 10))
    ours = jax.jit(jax.vmap(lambda x: mixture.fit(x, steps=steps)))
    scikit = GaussianMixture(2, max_iter=steps, tol=0, init_params="random", random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = timed(lambda: [scikit.fit(x).means_ for x in sets])[0]
    time, compile_time, _ = timed(lambda: ours(sets))
    note = f"compile {compile_time:.1f} s"
    return [Row("20 mixture fits, 90 points", time, "scikit-learn", theirs, note)]


def rastrigin(x: np.ndarray) -> np.ndarray:
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x), axis=-1)


def own_time() -> list[Row]:
    """On a rotated Rastrigin: no run ends early, and nearly every generation refits the GP."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(10, 10)))[0]
    shift = rng.uniform(-3, 3, 10)
    problem = Problem(lambda x: rastrigin(rotation @ (x - shift)), [(-5, 5)] * 10, -1.0)

    def seconds(name: str, budget: int) -> float:
        start = time.perf_counter()
        with contextlib.suppress(Finished):
            CONTENDERS[name](Meter(problem, budget), 1)
        return time.perf_counter() - start

    for name in (OURS, "lq-CMA-ES"):
        seconds(name, 50)
    runs = (OURS, 1000), ("lq-CMA-ES", 1000), (OURS, 10_000)
    # Taken in turns, so that a slow spell of the machine falls on all three.
    times = [[seconds(*run) for run in runs] for _ in range(3)]
    ours, theirs, long = np.median(times, axis=0)
    return [
        Row("`minimize`, per evaluation, warm", ours / 1000, "lq-CMA-ES", theirs / 1000),
        Row("`minimize`, 10,000 evaluations", long, "1,000", ours),
    ]
