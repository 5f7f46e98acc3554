"""Policy search on Gymnasium's MuJoCo robots: minus the return of a linear policy's episode."""

import functools

import numpy as np

from experiments.real.sources.boxes import moved
from experiments.suites import Problem


def policy_search(task: str, steps: int, reach: float) -> Problem:
    """Each weight's range spans twice `reach`. The episode's start is fixed."""
    import gymnasium

    env = gymnasium.make(task).unwrapped
    actions = env.action_space

    def cost(x: np.ndarray) -> float:
        weights = x.reshape(len(actions.low), -1)
        observation, _ = env.reset(seed=0)
        total = 0.0
        for _ in range(steps):
            action = (weights @ observation).clip(actions.low, actions.high)
            observation, reward, fallen, _, _ = env.step(action)
            total += reward
            if fallen:
                break
        return -total

    count = len(actions.low) * env.observation_space.shape[0]
    return Problem(cost, moved([(-reach, reach)] * count))


_TASKS = {
    "double_pendulum": ("InvertedDoublePendulum-v5", 60, 3.0),
    "swimmer": ("Swimmer-v5", 60, 1.0),
    "reacher": ("Reacher-v5", 40, 1.0),
    "hopper": ("Hopper-v5", 70, 1.0),
}
PROBLEMS = {name: functools.partial(policy_search, *task) for name, task in _TASKS.items()}
