"""The local step: the minimiser of the posterior mean, near the search's mean and in the box."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.distributions.adaptive import Gaussian
from cedagp_jax.numerics import flow, linalg

_NEWTON_STEPS = 2
_DAMPINGS = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0, 5.0, 20.0)
_FACE_STIFFNESS = 1e4


def minimise(model: Callable[[Array], Array], gaussian: Gaussian, radius: Array) -> Array:
    """A point (d,) of the unit box, within `radius` of the mean in whitened coordinates.

    `model` maps whitened points (m, d) to (m,). Each Newton step tries several dampings at once.
    """
    d = len(gaussian.mean)
    dtype = gaussian.mean.dtype
    tiny = jnp.finfo(dtype).tiny
    normals = gaussian.shape / jnp.linalg.norm(gaussian.shape, axis=1, keepdims=True)

    def newton_step(x: Array) -> Array:
        z = gaussian.whiten(x[None])[0]
        gradient, hessian_times = jax.linearize(jax.grad(lambda z: model(z[None])[0]), z)
        hessian = jax.vmap(hessian_times)(flow.varying(jnp.eye(d, dtype=dtype)))
        # Variables that press against a face are held there by a stiff spring.
        slope = gradient @ gaussian.inverse
        held = ((x <= 0) & (slope > 0)) | ((x >= 1) & (slope < 0))
        pull = jnp.linalg.norm(gradient) / radius
        stiffness = _FACE_STIFFNESS * (jnp.max(jnp.abs(hessian)) + pull)
        curvatures, directions = linalg.eigh(
            hessian + stiffness * jnp.where(held[None], normals.T, 0) @ normals
        )
        damped = jnp.abs(curvatures)[None] + pull * jnp.asarray(_DAMPINGS, dtype)[:, None] + tiny
        trials = z[None] - ((gradient @ directions)[None] / damped) @ directions.T
        trials /= jnp.maximum(1, jnp.linalg.norm(trials, axis=1, keepdims=True) / radius)
        points = jnp.where(held[None], x[None], jnp.clip(gaussian.colour(trials), 0, 1))
        points = jnp.concatenate([x[None], points])
        values = model(gaussian.whiten(points))
        return points[jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))]

    return flow.repeat(_NEWTON_STEPS, newton_step, gaussian.mean)
