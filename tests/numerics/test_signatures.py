"""Every public function of arrays checks their shapes, and multiplies at full precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SQUARE

from cedagp_jax import make_method, run
from cedagp_jax.distributions import mixture, univariate
from cedagp_jax.evolution import exchange, selection, subvectors
from cedagp_jax.numerics.batching import equations
from cedagp_jax.problems import BENCHMARKS
from cedagp_jax.space.box import make_box
from cedagp_jax.surrogates import gp, gp_fit, kernels, rbf

X = np.random.default_rng(0).normal(size=(6, 4))
Y, K, POINT = X[:, 0], np.eye(6), X[0]
THETA = gp.Hyperparameters(1.0, np.ones(4), 0.1)
MIXTURE = mixture.Mixture(np.full(2, 0.5), X[:2], np.tile(np.eye(4), (2, 1, 1)))
SPLIT = subvectors.Split(np.eye(4), np.arange(4) // 2)
CALLS = [
    (gp.covariance, THETA, X, X),
    (gp.noisy_covariance, THETA, X),
    (gp.log_likelihood, THETA, X, Y),
    (gp.likelihood_terms, K, Y),
    (gp.terms_from_whitener, K, Y, K),
    (gp.condition, THETA, X, Y),
    (gp_fit.fit, X, Y),
    *((getattr(kernels, name), X, X) for name in ("squared_exponential", "whole_and_parts")),
    (kernels.matern52, X, X),
    (kernels.matern72, X, X),
    (rbf.fit, X, Y),
    (rbf.predict, rbf.Network(X, 1.0, Y), X),
    (mixture.fit, X),
    (mixture.em_step, MIXTURE, X, Y**2),
    (mixture.log_density, MIXTURE, X),
    (mixture.sample, MIXTURE, X, Y),
    (mixture.mean, MIXTURE),
    (mixture.scatter, X, POINT, Y),
    (univariate.sample, univariate.Univariate(POINT, POINT**2), X),
    (lambda x, weights: univariate.fit(x, weights), X, Y),
    (lambda mean, std: selection.equation_1(mean, std, 0.7, 0.3), Y, Y),
    (lambda scores: selection.truncate(scores, 2), Y),
    (lambda scores: selection.relaxed_truncate(scores, 2, 0.1), Y),
    (lambda scores: selection.rank_weights(scores, 2), Y),
    (lambda x: subvectors.split(x, 2, "rotation"), X),
    (lambda *given: subvectors.in_context(SPLIT, 0, *given), X, POINT),
    (exchange.share_elites, X, X[:2]),
    *((each.moved, POINT, POINT) for each in BENCHMARKS.values()),
]


def products(function, *arguments):
    """The precisions of the matrix products in `function`, in 32 bits."""
    with jax.enable_x64(False):
        steps = equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    return {str(step.params["precision"]) for step in steps if step.primitive.name == "dot_general"}


FULL = products(lambda: jnp.matmul(K, K, precision="highest"))


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0].__name__)
def test_an_array_with_an_axis_more_or_less_is_refused(call):
    function, *arguments = call
    leaves, structure = jax.tree.flatten(arguments)
    for i, leaf in enumerate(leaves):
        for wrong in [np.expand_dims(leaf, -1), np.atleast_1d(leaf)[0]][: np.ndim(leaf)]:
            with pytest.raises(ValueError, match="must have (one )?shape"):
                function(*structure.unflatten([*leaves[:i], wrong, *leaves[i + 1 :]]))


def test_the_refusal_names_the_argument_and_the_sizes():
    with pytest.raises(ValueError, match=r"theta.lengths .* \(d,\), not \(3,\), where d = 4"):
        gp.condition(THETA._replace(lengths=np.ones(3)), X, Y)


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0].__name__)
def test_every_product_of_a_function_and_its_gradient_has_full_precision(call):
    function, *arguments = call

    def total(arguments):
        leaves = jax.tree.leaves(jax.jit(function)(*arguments))
        return sum(jnp.sum(leaf, dtype=float) for leaf in leaves)

    assert products(jax.value_and_grad(total), arguments) <= FULL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"), [("ceda-gp", {"relaxed": True}), ("ceda-gp-plus", {})]
)
def test_so_has_every_product_of_a_run(name, settings):
    with jax.enable_x64(False):
        method, params = make_method(name, 2, **settings)

    def total(params):
        def fun(unit):
            return jnp.sum(make_box(SQUARE).from_unit(unit, jnp) ** 2)

        return run(method, params, fun, jax.random.key(0)).ys.sum()

    assert products(jax.grad(total) if settings else total, params) == FULL
