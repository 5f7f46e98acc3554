"""Population 1: a few variables move inside the run's best point, and a GP chooses which.

The paper fixes the sub-vectors. Here each candidate draws its own, and the one with the highest
expected improvement is evaluated. Every other point is the GP's own step, which joins the gains.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus import local_step, memory, proposals
from cedagp_jax.algorithms.plus.observed import Observed
from cedagp_jax.algorithms.plus.proposals import Pending, Proposal
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup
from cedagp_jax.distributions import adaptive
from cedagp_jax.evolution.selection import log_expected_improvement
from cedagp_jax.numerics import flow
from cedagp_jax.surrogates import axis_gp
from cedagp_jax.surrogates.fitting import Tuning
from cedagp_jax.surrogates.scaling import gaps_above_best, lower_quantile

_CANDIDATES = 192
_LEAST_PER_POINT = 24
_NEAR_STEPS = (0.003, 0.15)  # in box widths
_FAR_STEPS = (0.1, 0.4)  # in box widths
_FAR_VARIABLES = 2
_FIRST_FIT = 10  # steps
_KNEE = 0.35  # the quantile of the gaps above which they count by their logarithm
_PESSIMISM = 0.7  # the quantile of the values that is expected far from all points
_NEAR_DOUBT = 0.6  # a factor on σ̂, so that near moves stay near
_FAIR_GAIN = 0.03  # of the typical gap
_LEAST_CELLS = 0.7  # the least step of an integer variable
_HANDOVER_STEPS = (0.04, 0.2)  # a narrower start would keep the whole vectors in a ripple


class Move(enum.IntEnum):
    NEAR = 0
    FAR = 1
    STEP = 2
    SWITCH = 3  # to another choice of one category


_WHILE_GAINING = (Move.NEAR, Move.STEP, Move.FAR, Move.STEP)
_WHILE_IDLE = (Move.FAR, Move.STEP, Move.FAR, Move.NEAR)
# The GP is too sure of the best point's choices to leave them unless it must.
_WITH_CATEGORIES = (
    (Move.SWITCH, Move.STEP, Move.NEAR, Move.SWITCH, Move.STEP, Move.FAR),
    (Move.SWITCH, Move.STEP, Move.SWITCH, Move.FAR, Move.SWITCH, Move.SWITCH),
)


class SubVectorSearch(NamedTuple):
    """The GP's `tuning`, and the trust `radius` of its steps.

    `moves` counts the points proposed, and `idle` those since one gained a fair part of the
    typical `gap` between remembered values and the best.
    """

    tuning: Tuning
    radius: Array
    moves: Array
    idle: Array
    gap: Array


def start(setup: PlusSetup, gaussian: adaptive.Gaussian) -> SubVectorSearch:
    d = len(gaussian.mean)
    zero = jnp.zeros_like(gaussian.step)
    radius = 0.7 * gaussian.step * d**0.5
    none = jnp.int32(0)
    tuning = axis_gp.first_tuning(setup.config.optimizer, d, zero.dtype)
    return SubVectorSearch(tuning, radius, none, none, zero)


def propose(
    setup: PlusSetup,
    search: SubVectorSearch,
    known: Observed,
    key: Array,
    pending: Pending | None,
    params: PlusParams,
) -> tuple[SubVectorSearch, Proposal]:
    """Refit the GP to the `known` points, and choose a batch (b, d)."""
    b = setup.config.batch_size
    context = memory.leader(known).x[0]
    targets, gap = _targets(known)
    gp, tuning = _refit(setup, search, known, targets, params)
    kinds = _kinds(setup, search)

    def choose() -> Array:
        groups = _candidates(setup, context, kinds, key)
        rows = groups.reshape(-1, setup.dim)
        mean, std = (part.reshape(b, -1) for part in axis_gp.predict(gp, rows))
        std = jnp.where(_bold(kinds)[:, None], std, _NEAR_DOUBT * std)
        merits = log_expected_improvement(mean, std, targets[jnp.argmin(known.y)])
        # A face of the box can undo a move, and a grid can lead back to any known point.
        stale = memory.holds(known if setup.parts.grid.axes else memory.leader(known), rows)
        stale |= proposals.crowded(pending, rows, context)
        merits = jnp.where(stale.reshape(b, -1) | jnp.isnan(merits), -jnp.inf, merits)
        return groups[jnp.arange(b), jnp.argmax(merits, axis=1)]

    def no_step() -> tuple[Array, Array]:
        return context, jnp.zeros_like(gap)

    due = jnp.any(kinds == Move.STEP) & setup.config.use_local_step
    step, stride = flow.cond(due, lambda: _step(setup, gp, context, search.radius), no_step)
    stepping = jnp.isfinite(stride) & ~memory.holds(known, step[None])[0]
    stepping &= ~proposals.crowded(pending, step[None], context)[0]
    points = flow.cond(stepping & (b == 1), lambda: jnp.tile(step, (b, 1)), choose)
    slot = jnp.argmax(kinds == Move.STEP)
    points = points.at[slot].set(points[0]).at[0].set(jnp.where(stepping, step, points[slot]))
    proposal = proposals.plain(points, stride=jnp.where(stepping, stride, 0))
    return search._replace(tuning=tuning, moves=search.moves + b, gap=gap), proposal


def learn(search: SubVectorSearch, stride: Array, gains: Array, count: Array) -> SubVectorSearch:
    """Take `count` points' `gains` (b,) over the run's best. A step of that `stride` is first."""
    widest = 0.3 * len(search.tuning.theta.lengths) ** 0.5
    grown = jnp.maximum(search.radius, 2 * stride)
    judged = jnp.clip(
        jnp.where(gains[0] > 0, grown, 0.7 * search.radius), memory.RESOLUTION, widest
    )
    radius = jnp.where(stride > 0, judged, search.radius)
    idle = jnp.where(jnp.max(gains) > _FAIR_GAIN * search.gap, 0, search.idle + count)
    return search._replace(radius=radius, idle=idle)


def neighbourhood(search: SubVectorSearch, ranked: Observed) -> adaptive.Gaussian:
    """A Gaussian on the first `ranked` point, shaped by the GP's lengths, as wide as the next."""
    best, _, used = ranked.take(slice(2 * ranked.x.shape[1] + 2))
    scales = _even_scales(jnp.exp(search.tuning.theta.lengths))
    squares = jnp.mean(((best[1:] - best[:1]) / scales[None]) ** 2, axis=1)
    step = jnp.clip(jnp.nan_to_num(jnp.mean(squares, where=used[1:])) ** 0.5, *_HANDOVER_STEPS)
    return adaptive.upright_gaussian(best[0], step, scales)


def _kinds(setup: PlusSetup, search: SubVectorSearch) -> Array:
    """The next batch's moves (b,)."""
    grid = setup.parts.grid
    cycles = jnp.asarray(_WITH_CATEGORIES if grid.categories else (_WHILE_GAINING, _WHILE_IDLE))
    idle = search.idle > 12 + 3 * (setup.dim - grid.extra_flags)
    cycle = jnp.where(idle, cycles[1], cycles[0])
    return cycle[(search.moves + jnp.arange(setup.config.batch_size, dtype=jnp.int32)) % len(cycle)]


def _bold(kinds: Array) -> Array:
    return (kinds == Move.FAR) | (kinds == Move.SWITCH)


def _targets(known: Observed) -> tuple[Array, Array]:
    """What the GP models (n,), and the typical gap. An infeasible point counts as a failure."""
    feasible = known.exact & jnp.all(known.outputs[:, 1:] <= 0, axis=1)
    values = jnp.where(feasible, known.outputs[:, 0], jnp.inf)
    gaps, knee = gaps_above_best(values, known.exact, _KNEE)
    logs = jnp.log1p(gaps)
    return logs - lower_quantile(logs, known.exact, _PESSIMISM), knee


def _refit(
    setup: PlusSetup, search: SubVectorSearch, known: Observed, targets: Array, params: PlusParams
) -> tuple[axis_gp.AxisGP, Tuning]:
    def fit(last: tuple) -> tuple:
        _, tuning, left = last
        stepping = setup.config.optimizer, params.learning_rate
        gp, tuning = axis_gp.step(
            tuning, known.x, targets, known.exact, params.flexibility, *stepping
        )
        return gp, tuning, left - 1

    steps = jnp.where(search.moves == 0, _FIRST_FIT, 1)
    first = axis_gp.blank(known.x), search.tuning, steps
    return flow.while_loop(lambda last: last[2] > 0, fit, first)[:2]


def _candidates(setup: PlusSetup, context: Array, kinds: Array, key: Array) -> Array:
    """A group of candidates for each of the (b,) `kinds` of move: (b, p, d).

    Each draws its share of the variables and its step size evenly on a log scale.
    """
    (b,) = kinds.shape
    d = setup.dim
    dtype = context.dtype
    grid = setup.parts.grid
    size = max(_CANDIDATES // b, _LEAST_PER_POINT)
    draws = jax.random.uniform(key, (b, size, 2 * d + 2), dtype, jnp.finfo(dtype).eps)
    lots, quantiles, how_many, how_far = jnp.split(draws, [d, 2 * d, 2 * d + 1], axis=2)
    far = kinds[:, None, None] == Move.FAR
    lots = grid.per_category(lots)
    n = d - grid.extra_flags
    share = jnp.where(far, min(_FAR_VARIABLES, n), n).astype(dtype) ** how_many / n
    moving = lots <= jnp.maximum(share, jnp.min(lots, axis=2, keepdims=True))
    low, high = (jnp.where(far, _FAR_STEPS[end], _NEAR_STEPS[end]).astype(dtype) for end in (0, 1))
    steps = low * (high / low) ** how_far
    if grid.axes:
        steps = jnp.maximum(steps, _LEAST_CELLS * grid.cells(context)[None, None])
    logistic = jnp.log(quantiles / (1 - quantiles)) * 3**0.5 / jnp.pi  # of unit variance
    x = jnp.clip(context[None, None] + jnp.where(moving, steps * logistic, 0), 0, 1)
    if grid.categories:  # one that moves takes any choice
        votes = jnp.where(moving, quantiles, context[None, None])
        switching = kinds[:, None, None] == Move.SWITCH
        votes = jnp.where(switching, grid.switched(context, quantiles), votes)
        x = jnp.where(grid.flags[None, None], votes, x)
    return grid.snap(x.reshape(-1, d)).reshape(x.shape)


def _step(
    setup: PlusSetup, gp: axis_gp.AxisGP, context: Array, radius: Array
) -> tuple[Array, Array]:
    """The minimiser (d,) of the GP's mean within `radius` of the `context`, and its distance.

    It is sought in the stretched box, where a plateau is short.
    """
    stretch = gp.stretch
    lengths = gp.stretch.lengths(context)
    grid = setup.parts.grid
    spans = stretch.spans[None]
    scales = _even_scales(lengths) / lengths / spans[0]
    here = jnp.clip(stretch.apply(context[None]) / spans, 0, 1)[0]
    here = jnp.where(context >= 1, 1, here)
    frame = adaptive.upright_gaussian(here, jnp.asarray(len(here) ** -0.5), scales)

    def mean(u: Array) -> Array:
        return axis_gp.mean(gp, grid.keep_choices(frame.colour(u), here) * spans)

    there = local_step.minimise(mean, frame, radius)
    x = jnp.where(there >= 1, 1, jnp.clip(stretch.undo(there[None] * spans)[0], 0, 1))
    return grid.snap(x[None])[0], jnp.linalg.norm(frame.whiten(there[None]))


def _even_scales(lengths: Array) -> Array:
    """Scales (d,) halfway between the box's and the GP's `lengths`, whose product is 1."""
    logs = jnp.log(lengths) / 2
    return jnp.exp(logs - jnp.mean(logs))
