"""Two losses to train on after the likelihood. Each conditions on a few of a run's points."""

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.evolution.selection import log_expected_improvement
from cedagp_jax.surrogates import prior_gp
from cedagp_jax.surrogates.prior_gp import OutputWarp, PriorGP

KNOWN = 8
STEPS = 3


def ranking_loss(gp: PriorGP, x: Array, y: Array, used: Array) -> Array:
    """Minus the log of the chance that the posterior gives to the order of two other points."""
    known = used & (jnp.arange(len(y)) < KNOWN)
    others = used & ~known
    pairs = jnp.outer(others, others) & (y[:, None] > y[None])

    def under(warp: Array) -> Array:
        mean, std = prior_gp.predict(gp, prior_gp.condition(gp, x, y, known, warp), x)
        margins = (mean[:, None] - mean[None]) / jnp.hypot(std[:, None], std[None])
        return jnp.sum(jax.nn.softplus(-margins), where=pairs) / jnp.maximum(jnp.sum(pairs), 1)

    return jnp.mean(jax.vmap(under)(jnp.arange(len(OutputWarp))))


def regret_loss(gp: PriorGP, x: Array, y: Array, used: Array) -> Array:
    """The expected rank of a few choices, each in proportion to the expected improvement."""
    ranks = jnp.mean(y[:, None] > y[None], axis=1, where=used[None])

    def under(warp: Array) -> Array:
        def choose(known: Array, _: None) -> tuple[Array, Array]:
            prediction = prior_gp.predict(gp, prior_gp.condition(gp, x, y, known, warp), x)
            merits = log_expected_improvement(*prediction, jnp.zeros(()))
            chances = jax.nn.softmax(merits, where=used & ~known)
            return known.at[jnp.argmax(chances)].set(True), chances @ ranks

        return jax.lax.scan(choose, used & (jnp.arange(len(y)) < KNOWN), length=STEPS)[1]

    return jnp.mean(jax.vmap(under)(jnp.arange(len(OutputWarp))))
