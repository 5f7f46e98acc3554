"""Parts that are handed in: kernels with numbers, surrogates, distributions and optimisers."""

import dataclasses
import functools

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from own_parts import SMALL, Blend, Smoother, StudentT, bowl
from support import SQUARE, sphere

from cedagp_jax import (
    GaussianMixture,
    Optimizer,
    RBFNetwork,
    make_method,
    minimize,
    run,
    sweep,
)
from cedagp_jax.surrogates.kernels import squared_exponential, whole_and_parts

KEY = jax.random.key(0)


def test_our_parts_handed_in_give_the_named_method():
    parts = {"surrogate": RBFNetwork(), "distribution": GaussianMixture(anchoring=0.5)}
    handed = sweep(bowl, SQUARE, "eda", 2, options=SMALL | parts)
    named = sweep(bowl, SQUARE, "eda-rbf", 2, options=SMALL | {"anchoring": 0.5})
    np.testing.assert_allclose(handed.ys, named.ys, rtol=1e-6)


def test_a_surrogate_and_a_distribution_are_used_and_a_grid_reaches_their_numbers():
    options = SMALL | {"surrogate": Smoother(), "distribution": StudentT()}
    grid = {"surrogate.width": [0.5, 0.1], "distribution.dof": [5.0, 30.0]}
    runs = sweep(bowl, SQUARE, "ceda-gp", 3, options=options, grid=grid)
    assert len(np.unique(runs.fun[..., 0])) == 4 and np.median(runs.fun) < 1e-3
    assert runs.length_scales is None and not runs.diagnostics.repairs.any()
    options |= {"surrogate": Smoother(0.1), "distribution.dof": 30.0}
    alone = sweep(bowl, SQUARE, "ceda-gp", 3, options=options)
    np.testing.assert_allclose(alone.ys, runs.ys[1, 1])


def test_an_equinox_kernel_works_and_a_grid_reaches_its_share():
    options = SMALL | {"kernel": Blend(0.2, jnp.ones(2))}
    runs = sweep(bowl, SQUARE, "eda-gp", 2, options=options, grid={"kernel.share": [0.0, 0.2]})
    plain = sweep(bowl, SQUARE, "eda-gp", 2, options=SMALL | {"kernel": squared_exponential})
    np.testing.assert_allclose(runs.length_scales[0, :, 0], plain.length_scales[:, 0], rtol=1e-3)
    assert not np.allclose(runs.length_scales[1, :, 0], plain.length_scales[:, 0], rtol=1e-2)
    with pytest.raises(ValueError, match=r"kernel.stretch is an array of shape \(2,\)"):
        sweep(bowl, SQUARE, "eda-gp", options=options, grid={"kernel.stretch": [1.0]})


@pytest.mark.slow
def test_a_grid_reaches_a_keyword_of_the_default_kernel():
    runs = sweep(bowl, SQUARE, "eda-gp", 1, options=SMALL, grid={"kernel.share": [0.15, 3.0]})
    kernel = functools.partial(whole_and_parts, share=3.0)
    bound = sweep(bowl, SQUARE, "eda-gp", 1, options=SMALL | {"kernel": kernel})
    usual, changed = runs.length_scales[:, 0, 0]
    assert changed == pytest.approx(bound.length_scales[0, 0], rel=1e-3) != usual
    with pytest.raises(ValueError, match="did you mean 'kernel.share'"):
        sweep(bowl, SQUARE, "eda-gp", grid={"kernel.shar": [0.1]})


@pytest.mark.slow
def test_plus_takes_a_kernel_with_numbers_and_an_optimizer_and_pickles():
    options = {"kernel": Blend(0.2, jnp.ones(2)), "optimizer": optax.adam(0.05)}
    optimizer = Optimizer(SQUARE, max_evals=60, options=options)
    while len(x := optimizer.ask()):
        optimizer.tell(x[0], sphere(x[0]))
        if optimizer.result().nfev == 50:
            optimizer = cloudpickle.loads(cloudpickle.dumps(optimizer))
    assert optimizer.result().fun < 1e-6


@pytest.mark.slow
def test_a_gradient_reaches_the_numbers_of_each_part():
    kernel = Blend(0.2, jnp.array([1.0, 1.3]))
    settings = SMALL | {"generations": 2, "relaxed": True, "noise_floor": 1e-3}
    method, params = make_method("eda-gp", 2, kernel=kernel, **settings)

    def outcome(numbers):
        return jnp.mean(run(method, params._replace(kernel=numbers), bowl, KEY).ys[20:])

    with_slopes = jax.jit(jax.value_and_grad(outcome))
    slopes = with_slopes(params.kernel)[1]
    nudged = [jax.tree.map(lambda at, h=h: at + h, params.kernel) for h in (1e-4, -1e-4)]
    ahead, behind = (with_slopes(each)[0] for each in nudged)
    assert abs(slopes.share) > 1e-7
    assert slopes.share + slopes.stretch.sum() == pytest.approx(
        float(ahead - behind) / 2e-4, rel=1e-3
    )


def test_params_keep_their_plain_class_until_a_part_brings_numbers():
    plain = make_method("ceda-gp", 2, kernel=functools.partial(whole_and_parts, share=0.3))[1]
    assert all(np.ndim(value) == 0 and value is not None for value in plain)
    kernel = functools.partial(whole_and_parts, share=jnp.array(0.3))
    params = make_method("ceda-gp", 2, kernel=kernel, distribution=StudentT(3.0))[1]
    assert (params.kernel["share"], params.distribution.dof) == (0.3, 3.0)


def test_a_kernel_that_branches_on_its_float_keeps_it_fixed():
    class Switch(eqx.Module):
        nu: float

        def __call__(self, a, b):
            return squared_exponential(a, b) if self.nu > 1 else a @ b.T

    method, params = make_method("eda-gp", 2, kernel=Switch(2.0), **SMALL)
    assert not hasattr(params, "kernel")
    assert jax.eval_shape(lambda: run(method, params, bowl, KEY)).ys.shape == (method.budget,)


def test_a_surrogates_model_may_be_a_network_and_a_failed_fit_keeps_the_last():
    class Network(Smoother):
        def init(self, key, x):
            return eqx.nn.MLP(2, "scalar", 4, 1, key=key)

        def fit(self, model, x, y):
            return eqx.tree_at(lambda m: m.layers[1].bias, model, jnp.full(1, jnp.nan))

        def predict(self, model, x):
            return jax.vmap(model)(x), jnp.zeros(len(x))

    runs = sweep(bowl, SQUARE, "eda", 1, options=SMALL | {"surrogate": Network()})
    assert runs.diagnostics.repairs[0, -1] == 5 and not runs.nfail.any()


@pytest.mark.parametrize("decomposition", ["loadings", "rotation"])
def test_a_surrogate_is_told_the_context_that_a_turns_candidates_share(decomposition):
    seen = []

    class Watching(Smoother):
        def predict_in_context(self, model, x, context, active):
            jax.debug.callback(lambda *given: seen.append(given), x, context, active)
            return self.predict(model, x)

    settings = SMALL | {"surrogate": Watching(), "decomposition": decomposition}
    method, params = make_method("ceda-gp", 4, **settings)
    jax.block_until_ready(jax.jit(lambda: run(method, params, bowl, KEY).ys)())
    later = [tuple(map(np.asarray, given)) for given in seen[4:]]  # the first round is not bred
    assert len(later) == 2 * (8 + 4)  # both turns, in each generation and after each rebuild
    for x, context, active in later:
        assert active.sum() == (2 if decomposition == "loadings" else 4)
        np.testing.assert_allclose(np.where(active, 0, x - context), 0, atol=1e-9)


def test_predict_takes_one_point_and_refuses_shapes_that_would_broadcast():
    method, params = make_method("eda", 3, surrogate=Smoother(), **SMALL)
    state = jax.jit(lambda: run(method, params, bowl, KEY).state)()
    x = np.array([[0.1, 0.5, 0.9], [0.3, 0.3, 0.3]])
    one, both = method.predict(state, x[1]), method.predict(state, x)
    assert one.mean.shape == () and one.mean == pytest.approx(both.mean[1]) != both.mean[0]
    for shape in (5, 1), (2,), (1, 2, 3):
        with pytest.raises(ValueError, match=r"shape \(3,\) or \(m, 3\)"):
            method.predict(state, np.ones(shape))


def changed(part, **functions):
    return type("Changed", (part,), functions)()


@dataclasses.dataclass
class Mutable:
    init, fit, predict = Smoother.init, Smoother.fit, Smoother.predict
    width: float = 1.0

    def __call__(self, a, b):
        return a @ b.T


@pytest.mark.parametrize(
    ("part", "bad", "cause"),
    [
        ("kernel", lambda a, b: a @ a.T, "must have shape"),
        ("kernel", lambda a: a, "positional argument"),
        ("kernel", "matern", "not callable"),
        ("kernel", Mutable(), "hashable"),
        ("score", lambda mean, std, alpha, beta: mean.sum(), "must have shape"),
        ("surrogate", StudentT(), "no function predict"),
        ("surrogate", Smoother, "an instance"),
        ("surrogate", Mutable(), "hashable"),
        ("surrogate", changed(Smoother, predict=lambda s, m, x: x[:, 0]), "a mean and a deviation"),
        ("surrogate", changed(Smoother, predict=lambda s, m, x: (x, x)), "mean from predict"),
        ("surrogate", changed(Smoother, fit=lambda s, m, x, y: (x[:3], y)), "where init has"),
        ("distribution", Smoother(), "no function sample"),
        ("distribution", changed(StudentT, sample=lambda s, at, key, n: at[0]), "draws from"),
        ("distribution", changed(StudentT, fit=lambda s, at, x, w: x), "same pytree as init"),
        ("optimizer", optax.adam, "one of optax's"),
    ],
)
@pytest.mark.parametrize("driver", [sweep, minimize])
def test_a_bad_part_is_named(driver, part, bad, cause):
    with pytest.raises(ValueError, match=f"(?s)^{part} .*{cause}"):
        driver(bowl, SQUARE, method="ceda-gp", max_evals=50, options=SMALL | {part: bad})


@pytest.mark.parametrize(
    "options",
    [
        {"surrogate": Smoother(), "kernel": squared_exponential},
        {"distribution": StudentT(), "anchoring": 1},
    ],
)
def test_a_setting_of_a_part_that_was_replaced_is_refused(options):
    replaced, setting = options
    with pytest.raises(ValueError, match=f"{setting} is a setting of .* which {replaced} replaces"):
        make_method("ceda-gp", 2, **options)
    with pytest.raises(ValueError, match="length_pull is a setting of GaussianProcess"):
        sweep(bowl, SQUARE, options={"surrogate": Smoother()}, grid={"length_pull": [1, 2]})
