"""The baseline: random settings, raced by successive halving, which wastes few runs."""

from collections.abc import Sequence

import numpy as np

from cedagp_jax import make_method
from experiments.learning.families import Case

_FACTOR = 4.0  # each setting is log-uniform within this of its default
_ROUNDS = 4
_FIRST_RUNS = 4


def best(case: Case, members: Sequence[int], runs: int, seed: int = 0) -> dict[str, float]:
    """The winner after at most `runs` searches. Each round keeps a third, for thrice the runs."""
    rng = np.random.default_rng(seed)
    defaults = make_method(case.method, 1)[1]._asdict()
    count = runs // (_ROUNDS * _FIRST_RUNS)
    factors = _FACTOR ** rng.uniform(-1, 1, (count, len(case.settings)))
    values = factors * [float(defaults[name]) for name in case.settings]
    trials = [dict(zip(case.settings, row, strict=True)) for row in values.tolist()]
    totals = np.zeros(count)
    seen = 0
    for lap in range(_ROUNDS):
        seeds = range(seen, seen := seen + runs // _ROUNDS // len(trials))
        problems = [members[each % len(members)] for each in seeds]
        totals += [case.decades(trial, problems, seeds).sum() for trial in trials]
        kept = np.argsort(totals)[: 1 if lap == _ROUNDS - 1 else len(trials) // 3]
        trials = [trials[k] for k in kept]
        totals = totals[kept]
    return trials[0]
