"""The paper's own surrogates and distribution. Their fields are the settings of the same names."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.algorithms.paper.settings import Config, Params
from cedagp_jax.distributions import mixture
from cedagp_jax.distributions.mixture import Mixture
from cedagp_jax.surrogates import gp, gp_fit, rbf
from cedagp_jax.surrogates.fitting import Optimizer
from cedagp_jax.surrogates.kernels import Kernel

_USUAL = Params()


class GaussianProcess(NamedTuple):
    """The surrogate of Eq. 5-10. Each fit starts from the last one's Θ (section 3.4.1).

    It is rough and has no derivative, unless it is `relaxed`.
    """

    kernel: Kernel = Config.kernel
    optimizer: Optimizer | None = None
    fit_steps: int = Config.fit_steps
    learn_noise: bool = Config.learn_noise
    relaxed: bool = False
    length_pull: Array | float = _USUAL.length_pull
    scale_pull: Array | float = _USUAL.scale_pull
    noise_floor: Array | float = _USUAL.noise_floor
    learning_rate: Array | float = _USUAL.learning_rate

    def init(self, key: Array, x: Array) -> gp.Posterior:
        theta = gp_fit.default_hyperparameters(x)
        zeros = jnp.zeros_like(x[:, 0])
        return gp.Posterior(theta, x, zeros, jnp.diag(zeros + 1), jnp.int32(0), self.kernel)

    def fit(
        self, model: gp.Posterior, x: Array, y: Array, used: Array | None = None
    ) -> gp.Posterior:
        priors = gp_fit.Priors(self.length_pull, self.scale_pull, self.noise_floor)
        return gp_fit.recondition(
            x,
            y,
            priors,
            None,
            # At the noise floor the likelihood is flat in σ_n², and a warm start would stay there.
            start=model.theta._replace(noise=jnp.maximum(model.theta.noise, 1e-6)),
            kernel=self.kernel,
            learn_noise=self.learn_noise,
            # Implicit derivatives hold only at the optimum.
            steps=max(self.fit_steps, gp_fit.STEPS) if self.relaxed else self.fit_steps,
            learning_rate=self.learning_rate,
            optimizer=self.optimizer,
            used=used,
            rough=not self.relaxed,
        )[0]

    def predict(self, model: gp.Posterior, x: Array) -> gp.Prediction:
        return gp.predict(model, x)

    def length_scales(self, model: gp.Posterior) -> Array:
        return model.theta.lengths


class RBFNetwork(NamedTuple):
    """The surrogate that the paper compares with. It has no σ̂."""

    def init(self, key: Array, x: Array) -> rbf.Network:
        return rbf.Network(x, jnp.ones((), x.dtype), jnp.zeros_like(x[:, 0]))

    def fit(self, model: rbf.Network, x: Array, y: Array, used: Array | None = None) -> rbf.Network:
        return rbf.fit(x, y, used)

    def predict(self, model: rbf.Network, x: Array) -> gp.Prediction:
        return gp.Prediction(rbf.predict(model, x), jnp.zeros_like(x[:, 0]))


class GaussianMixture(NamedTuple):
    """The distribution of Eq. 4, fitted by EM.

    Two departures keep the search from collapsing. Each component shrinks toward the pooled
    scatter, and that is taken about the previous mean, which stretches it along the way travelled.
    """

    components: int = Config.components
    em_steps: int = Config.em_steps
    shrinkage: Array | float = _USUAL.shrinkage
    anchoring: Array | float = _USUAL.anchoring

    def init(self, x: Array) -> Mixture:
        p = self.components
        d = x.shape[1]
        covariances = jnp.tile(jnp.eye(d, dtype=x.dtype) / 12, (p, 1, 1))
        return Mixture(jnp.full(p, 1 / p, x.dtype), jnp.full((p, d), 0.5, x.dtype), covariances)

    def fit(self, state: Mixture, x: Array, weights: Array) -> Mixture:
        shares = weights / jnp.sum(weights)
        anchor = shares @ x + self.anchoring * (mixture.mean(state) - shares @ x)
        shrinkage = mixture.Shrinkage(self.shrinkage, mixture.scatter(x, anchor, shares))
        return mixture.fit(
            x, self.components, weights=weights, shrinkage=shrinkage, steps=self.em_steps
        )

    def sample(self, state: Mixture, key: Array, count: int) -> Array:
        means = state.means
        return mixture.sample(state, *random_rows(key, count, means.shape[1], means.dtype))


def random_rows(key: Array, n: int, d: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Standard normal numbers (n, d), and a uniform one (n,) for each row."""
    # Few random bits will do, but rounding in 32 bits would make a run depend on its compiler.
    uniform = jax.random.uniform(key, (n, 2 * d + 1), "float32").astype(dtype)
    radius = jnp.sqrt(-2 * jnp.log(1 - uniform[:, :d]))
    angle = jnp.pi * (uniform[:, d:-1] - 0.5)
    return radius * jnp.sin(angle), uniform[:, -1]  # Box and Muller's, which compiles quickly
