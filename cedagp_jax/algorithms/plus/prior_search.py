"""The start of a search that has a prior: expected improvement under the prior's GP.

Earlier optima come first, and then two points that put the prior to a test. Each batch takes one
optax step on the run's own `Adjustment` of the kernel, for each warp.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from cedagp_jax.algorithms.plus import local_step, memory, proposals
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.proposals import Pending, Proposal
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup
from cedagp_jax.distributions import adaptive
from cedagp_jax.evolution.selection import failures_last, log_expected_improvement
from cedagp_jax.numerics import flow, linalg
from cedagp_jax.surrogates import fitting, prior_gp
from cedagp_jax.surrogates.fitting import Tuning
from cedagp_jax.surrogates.prior_gp import Adjustment, OutputWarp, PriorGP

OPTIMA_FIRST = 6  # points that are earlier optima, of which the GP chooses the second half
_TESTS = 2  # random points. At the optima alone, a wrong prior cannot be told from a vague one.
_JUDGED = (9, 20)  # the points on which a prior can be found wrong
_LEAST_KEPT = 0.15  # the share of its promise that a right prior keeps
_PATIENCE = 15  # points without a gain
_LONGEST = 64  # points
_DRAWS = 256
_STEPS = (0.003, 0.1)  # in box widths
_RADIUS = 0.2  # of the step that refines the best candidate, in box widths
_LATER_DOUBT = 0.4  # a factor on σ̂ once the prior is judged, since the lead is short
_LEEWAY = Adjustment(2.5, 2.5, 3.0, 1.0)  # prior deviations
_RMSPROP = fitting.rmsprop(0.3)


class PriorSearch(NamedTuple):
    """The `tunings` have a row for each warp. Of so many `moves`, so many were `told`.

    `evidence` is the log of how much likelier the prior makes the values than a plain GP does,
    as it stood when so many were `judged`. `idle` counts the values since the last gain.
    """

    tunings: Tuning
    evidence: Array
    judged: Array
    moves: Array
    told: Array
    idle: Array


def start(setup: PlusSetup, dtype: DTypeLike) -> PriorSearch:
    tuning = fitting.start(setup.config.optimizer or _RMSPROP, _no_adjustment(dtype))
    tunings = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(OutputWarp)), tuning)
    none = jnp.int32(0)
    return PriorSearch(tunings, jnp.zeros((), dtype), none, none, none, none)


def propose(
    setup: PlusSetup,
    search: PriorSearch,
    known: Observed,
    key: Array,
    pending: Pending | None,
    params: PlusParams,
) -> tuple[PriorSearch, Proposal]:
    """Condition the prior on the `known` points, and choose a batch (b, d)."""
    prior = setup.config.prior
    assert prior is not None
    b = setup.config.batch_size
    snap = setup.parts.grid.snap
    ranked = known.take(known.best_first()[:_LONGEST])
    count = jnp.sum(known.exact)
    posterior, search = _refit(setup, prior, search, ranked, params)
    for_candidates, for_tests = jax.random.split(jax.random.fold_in(key, search.moves))

    def merit(x: Array) -> Array:
        mean, std = prior_gp.predict(prior, posterior, x)
        std = jnp.where(count > _JUDGED[0], _LATER_DOUBT * std, std)
        return log_expected_improvement(mean, std, jnp.zeros_like(mean))

    def stale(x: Array) -> Array:
        return memory.holds(known, x) | proposals.crowded(pending, x, ranked.x[0])

    candidates = snap(_candidates(prior, ranked, for_candidates, b))
    places = jnp.arange(len(candidates), dtype=candidates.dtype)
    blind = (count < OPTIMA_FIRST // 2) | jnp.isinf(ranked.y[0])
    free = ~blind & (count >= OPTIMA_FIRST)
    merits = jnp.where(blind, -places, jnp.nan_to_num(merit(candidates), nan=-jnp.inf))
    barred = stale(candidates) | (~blind & ~free & (places >= max(len(prior.optima), 2 * b)))
    groups = jnp.where(barred, -jnp.inf, merits).reshape(-1, b)
    points = candidates[jnp.argmax(groups, axis=0) * b + jnp.arange(b)]

    frame = _gaussian(prior, points[0], jnp.asarray(setup.dim**-0.5))
    refined = local_step.minimise(lambda z: -merit(frame.colour(z)), frame, jnp.asarray(_RADIUS))
    refined = snap(refined[None])
    new = free & ~stale(refined)[0] & ~jnp.any(jnp.all(points == refined, axis=1))
    points = points.at[0].set(jnp.where(new, refined[0], points[0]))

    past = search.moves + jnp.arange(b, dtype=jnp.int32) - OPTIMA_FIRST
    anywhere = jax.random.uniform(for_tests, points.shape, points.dtype, 0.25, 0.75)
    points = jnp.where(((past >= 0) & (past < _TESTS))[:, None], snap(anywhere), points)
    return search._replace(moves=search.moves + b), proposals.plain(points)


def learn(search: PriorSearch, known: Observed, told: Observed, count: Array) -> PriorSearch:
    """Take `count` values, which are not yet among those `known`."""
    idle = jnp.where(jnp.any(known.beaten_by(told)), 0, search.idle + count)
    return search._replace(told=search.told + count, idle=idle)


def contradicted(setup: PlusSetup, search: PriorSearch, best: Array) -> Array:
    """Whether the first values bring too little evidence, or there is no `best` among them.

    A vague prior is held to less than a sharp one.
    """
    assert setup.config.prior is not None
    due = _LEAST_KEPT * setup.config.prior.promise * search.judged.astype(best.dtype)
    early = search.judged < _JUDGED[1] + setup.config.batch_size - 1
    return (search.judged >= _JUDGED[0]) & early & ((search.evidence < due) | jnp.isinf(best))


def outgrown(setup: PlusSetup, search: PriorSearch) -> Array:
    """Whether it has stopped gaining, or there are points enough for the whole vectors' GP."""
    long = search.told >= min(20 + 3 * setup.dim, _LONGEST)
    return (search.judged >= _JUDGED[0]) & ((search.idle >= _PATIENCE) | long)


def neighbourhood(prior: PriorGP, known: Observed) -> adaptive.Gaussian:
    """A Gaussian on the best `known` point, in the prior's shape, as wide as the next best."""
    best, _, used = known.take(known.best_first()[: known.x.shape[1] + 1])
    unit = _gaussian(prior, best[0], jnp.ones(()))
    squares = jnp.sum(unit.whiten(best[1:]) ** 2, axis=1)
    step = jnp.nan_to_num(jnp.mean(squares, where=used[1:])) ** 0.5
    return unit._replace(step=jnp.clip(step, *_STEPS))


def _refit(
    setup: PlusSetup, prior: PriorGP, search: PriorSearch, known: Observed, params: PlusParams
) -> tuple[prior_gp.RunPosterior, PriorSearch]:
    """The posterior under one of the warps. An infeasible point counts as a failure."""
    data = known.x, known.y, known.exact
    constrained = setup.parts.constraints > 0
    # A limit that earlier runs did not have is no evidence against what they say of the objective.
    feasible = (*data[:2], known.exact & jnp.isfinite(known.y)) if constrained else data
    optimizer = setup.config.optimizer or _RMSPROP
    first = _no_adjustment(known.x.dtype)

    def under(_: None, own: tuple[Array, Tuning]) -> tuple[None, tuple]:
        warp, tuning = own

        def loss(adjustment: Adjustment) -> tuple[Array, prior_gp.RunPosterior]:
            posterior = prior_gp.condition(prior, *data, warp, adjustment)
            pairs = zip(adjustment, _LEEWAY, strict=True)
            value = posterior.loss + sum((log / leeway) ** 2 for log, leeway in pairs) / 2
            return value, posterior._replace(loss=failures_last(value))

        fitted = fitting.step_or_restart(optimizer, tuning, loss, params.learning_rate, first)
        judged = fitted[0].loss
        if constrained:
            judged = failures_last(
                prior_gp.condition(prior, *feasible, warp, fitted[0].adjustment).loss
            )
        return None, (*fitted, prior_gp.plain_loss(*feasible, warp) - judged)

    warps = jnp.arange(len(OutputWarp), dtype=jnp.int32)
    posteriors, stepped, leads = flow.scan(under, None, (warps, search.tunings))[1]
    tunings = optax.tree.where(jnp.sum(known.exact) > OPTIMA_FIRST // 2, stepped, search.tunings)
    # The likelier warp is not always the better guide, so the other has a turn after two misses.
    warp = jnp.argsort(posteriors.loss)[jnp.where(search.idle % 3 == 2, 1, 0)]
    posterior = jax.tree.map(lambda rows: rows[warp], posteriors)
    evidence = jnp.max(leads)
    if constrained:
        share = jnp.mean(feasible[2].astype(leads.dtype), where=known.exact)
        evidence = jnp.where(jnp.sum(feasible[2]) < _JUDGED[0], jnp.inf, evidence / share)
    return posterior, search._replace(tunings=tunings, evidence=evidence, judged=search.told)


def _candidates(prior: PriorGP, ranked: Observed, key: Array, b: int) -> Array:
    """The optima, then moves from them and from the best `ranked` points: a multiple of b rows."""
    optima = prior.optima
    a, d = optima.shape
    count = b * math.ceil((a + max(_DRAWS, 4 * b)) / b) - a
    draws = jax.random.normal(key, (count, d + 2), optima.dtype)
    which, how_far = jax.scipy.special.ndtr(draws[:, :2]).T
    rank, place = jnp.stack([5 * which**3, (a - 1) * which + 0.5]).astype(jnp.int32)
    own = (jnp.arange(count) // b % 2 == 1) & ranked.exact[rank]
    centres = jnp.where(own[:, None], ranked.x[rank], optima[place])
    steps = _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** how_far
    moved = centres + steps[:, None] * draws[:, 2:] @ prior.shape.T
    return jnp.concatenate([optima, jnp.clip(moved, 0, 1)])


def _gaussian(prior: PriorGP, mean: Array, step: Array) -> adaptive.Gaussian:
    ball = adaptive.round_gaussian(jnp.clip(mean, 0, 1), step)
    return ball._replace(shape=prior.shape, inverse=linalg.invert(prior.shape))


def _no_adjustment(dtype: DTypeLike) -> Adjustment:
    return Adjustment(*jnp.zeros(len(_LEEWAY), dtype))
