"""Parts and a method as a user would write them. Workers can import them from here."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from cedagp_jax import Batch
from cedagp_jax.surrogates.kernels import squared_distances

SMALL = {"population": 20, "elites": 2, "generations": 8, "interval": 2, "training_size": 30}


def bowl(x):
    return jnp.sum((x - 0.3) ** 2)


class Smoother(NamedTuple):
    """Kernel regression."""

    width: float = 0.5

    def init(self, key, x):
        return x, jnp.zeros(len(x))

    def fit(self, model, x, y):
        return x, y

    def predict(self, model, x):
        shares = jax.nn.softmax(-squared_distances(x, model[0]) / self.width**2)
        return shares @ model[1], jnp.zeros(len(x))


class StudentT(NamedTuple):
    dof: float = 5.0

    def init(self, x):
        return x.mean(axis=0), x.std(axis=0)

    def fit(self, state, x, weights):
        mean = jnp.average(x, axis=0, weights=weights)
        return mean, jnp.sqrt(jnp.average((x - mean[None]) ** 2, axis=0, weights=weights))

    def sample(self, state, key, count):
        return state[0][None] + state[1][None] * jax.random.t(key, self.dof, (count, len(state[0])))


class Blend(eqx.Module):
    """A kernel with a float, an array, an integer and a function among its leaves."""

    share: float
    stretch: jax.Array
    power: int = 2
    decay: Any = jnp.exp

    def __call__(self, a, b):
        r2 = squared_distances(a * self.stretch[None], b * self.stretch[None])
        return self.decay(-r2) + self.share / (1 + r2) ** self.power


class Climber(NamedTuple):
    """A (1 + λ) strategy. Its params have names that our own checks would refuse."""

    dim: int
    budget: int = 60
    size: int = 6

    def rounds(self, max_evals):
        return -(-(max_evals or self.budget) // self.size)

    def init(self, key, params, known=None):
        key, draw = jax.random.split(key)
        x = jax.random.uniform(draw, (self.dim,)) if known is None else known.x[known.y.argmin()]
        return {"key": key, "x": x, "y": jnp.inf, "round": 0}

    def ask(self, state, params):
        key, draw = jax.random.split(state["key"])
        step = params["decay"](params["step"]["learning_rate"] * state["round"]) * params["scales"]
        x = jnp.clip(state["x"] + step * jax.random.normal(draw, (self.size, self.dim)), 0, 1)
        return state | {"key": key}, Batch(x, jnp.ones(self.size, bool))

    def tell(self, state, batch, y, params):
        y = jnp.append(jnp.where(jnp.isfinite(y), y, jnp.inf), state["y"])
        x = jnp.vstack([batch.x, state["x"]])[y.argmin()]
        state = state | {"x": x, "y": y.min(), "round": state["round"] + 1}
        return state, {"best": (state["y"], x)}


def climber(dim=2, kind=Climber):
    return kind(dim), {
        "step": {"learning_rate": -0.3},
        "scales": jnp.full(dim, 0.3),
        "decay": jnp.exp,
    }
