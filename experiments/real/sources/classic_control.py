"""Policy search on gymnax's control tasks: minus the mean return of a few fixed episodes."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem

_EPISODES = 4


def policy_search(task: str, hidden: list[int], steps: int, gains: float | list = 1.0) -> Problem:
    """The weights of a tanh network without biases, whose inputs are scaled by `gains`."""
    import gymnax

    env, settings = gymnax.make(task)
    actions = env.action_space(settings)
    sizes = [env.observation_space(settings).shape[0], *hidden, env.num_actions]
    shapes = list(itertools.pairwise(sizes))
    ends = np.cumsum([rows * columns for rows, columns in shapes])

    def act(weights: jax.Array, observation: jax.Array) -> jax.Array:
        signal = observation * jnp.asarray(gains)
        for layer, shape in zip(jnp.split(weights, ends[:-1]), shapes, strict=True):
            signal = jnp.tanh(signal @ layer.reshape(shape))
        return signal * actions.high if actions.shape else jnp.argmax(signal)

    def episode(weights: jax.Array, key: jax.Array) -> jax.Array:
        def step(carry: tuple, _: None) -> tuple[tuple, jax.Array]:
            observation, state, over = carry
            action = act(weights, observation)
            observation, state, reward, ended, _ = env.step_env(key, state, action, settings)
            return (observation, state, over | ended), jnp.where(over, 0, reward)

        start = *env.reset_env(key, settings), False
        return jnp.sum(jax.lax.scan(step, start, length=steps)[1])

    @jax.jit
    def cost(weights: jax.Array) -> jax.Array:
        keys = jax.random.split(jax.random.key(0), _EPISODES)
        return -jnp.mean(jax.vmap(episode, (None, 0))(weights, keys))

    def in_32_bits(x: np.ndarray) -> float:
        with jax.enable_x64(False):
            return float(cost(np.float32(x)))

    return Problem(in_32_bits, moved([(-3, 3)] * ends[-1]))


_TASKS = {
    "pendulum": ("Pendulum-v1", [4], 150, [1, 1, 0.25]),
    "pendulum_small": ("Pendulum-v1", [3], 150, [1, 1, 0.25]),
    "mountain_car": ("MountainCarContinuous-v0", [3], 300, [1, 15]),
    "acrobot": ("Acrobot-v1", [], 150, [1, 1, 1, 1, 0.25, 0.15]),
    "two_link_arm": ("Reacher-misc", [], 100),
}
PROBLEMS = {name: functools.partial(policy_search, *task) for name, task in _TASKS.items()}
