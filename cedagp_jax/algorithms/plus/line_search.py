"""Sub-vectors of one variable, each searched over its whole range inside the context vector.

Each variable remembers its line of trials as rises above the context, and keeps them when other
variables move. That is exact if the variables do not interact and a good guess if they barely do;
either way the context moves only to a point that was evaluated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cedagp_jax.algorithms.plus import proposals
from cedagp_jax.algorithms.plus.grid import Grid
from cedagp_jax.algorithms.plus.proposals import Pending, Phase, Proposal
from cedagp_jax.algorithms.plus.retries import MOST_ATTEMPTS, hair
from cedagp_jax.algorithms.plus.settings import PlusSetup
from cedagp_jax.distributions.adaptive import reflect
from cedagp_jax.evolution import lines
from cedagp_jax.evolution.population import Population, join
from cedagp_jax.numerics import flow

_CAPACITY = 128  # trials per variable
_EXPLORE_EVERY = 5
_SIGNIFICANT = 1e-3  # of a typical rise


class LineSearch(NamedTuple):
    """One line per variable, (d, k), through the `context`, a population of one.

    `first` (d,) holds each variable's first trial. Of the points `dealt`, so many `trials` have
    values; `gained_at` is that count when the context last fell significantly, to the value `mark`.
    `opened_with` is the context's value when the turn began.
    """

    lines: lines.Line
    context: Population
    first: Array
    issued: Array
    trials: Array
    gained_at: Array
    mark: Array
    opened_with: Array


def start(setup: PlusSetup, context: Population, moves: Array) -> LineSearch:
    """Open a turn, in which each variable first tries its entry of `moves` (d,)."""
    x = context.x[0]
    first = setup.parts.grid.round(reflect(x + moves)[None])[0]
    empty = jax.vmap(lines.through, in_axes=(0, None))(x, _CAPACITY)
    none = jnp.int32(0)
    y = context.y[0]
    return LineSearch(empty, context, first, none, none, none, y, y)


def propose(
    turn: LineSearch, grid: Grid, noise: Array, pending: Pending | None
) -> tuple[LineSearch, Proposal]:
    """Ask for one complete vector for each entry of the standard normal `noise` (g,).

    When several variables gained in one generation, only the best moved the context. The first
    vector then joins the others' gains to it.
    """
    x = turn.context.x[0]
    d = len(turn.first)
    resolution = 4 * jnp.finfo(x.dtype).eps * jnp.abs(turn.context.y[0])

    def trial(known: lines.Line, step: tuple[Array, Array]) -> tuple[lines.Line, Array]:
        lap, variable = divmod(step[0], d)
        jitter = step[1]
        line = _row(known, variable)
        if pending is not None:
            line = lines.awaiting(line, pending.x[:, variable], pending.phase == Phase.LINES)
        explore = lap % _EXPLORE_EVERY == _EXPLORE_EVERY - 1

        def snap(t: Array) -> Array:
            return grid.round(jnp.tile(t[:, None], (1, d)))[:, variable]

        t = lines.next_position(line, explore, resolution, jitter, snap if grid.axes else None)
        mirrored = 2 * x[variable] - turn.first[variable]
        opening = jnp.where(lap == 0, turn.first[variable], mirrored)
        inside = (opening >= 0) & (opening <= 1)
        opening = snap(opening[None])
        t = jnp.where((lap < 2) & inside & ~lines.holds(line, opening)[0], opening[0], t)
        awaited = lines.insert(line, t, jnp.asarray(jnp.nan, x.dtype))
        return _with_row(known, variable, awaited), grid.moved(x, variable, t)

    lowest = jnp.min(turn.lines.rise, axis=1, keepdims=True)
    steps = turn.issued + jnp.arange(len(noise), dtype=jnp.int32), (1 + jnp.tanh(noise)) / 2
    points = flow.scan(trial, turn.lines._replace(rise=turn.lines.rise - lowest), steps)[1]
    bests = turn.lines.t[jnp.arange(d), jnp.argmin(turn.lines.rise, axis=1)]
    joined = grid.keep_choices(jnp.where(lowest[:, 0] < 0, bests, x), x)
    joining = jnp.min(lowest) < 0
    if pending is not None:
        joining &= ~jnp.any(pending.step & (pending.phase == Phase.LINES))
    points = points.at[0].set(jnp.where(joining, joined, points[0]))
    notes = {"first": turn.issued, "stride": joining, "base": turn.context.y[0], "origin": x}
    return turn._replace(issued=turn.issued + len(noise)), proposals.plain(points, **notes)


def learn(
    setup: PlusSetup, turn: LineSearch, proposal: Proposal, told: Population, count: Array
) -> LineSearch:
    """Enter `count` values of a batch on their lines, and move the context to the best."""
    d = len(turn.first)
    # A point that a driver moved, to keep a constraint, marks its place on the line as blocked.
    # A failure that is in doubt says nothing of the line, nor does a retry that took a trial's row.
    moved = jnp.any(jnp.abs(told.x - proposal.x) > MOST_ATTEMPTS * hair(told.x), axis=1)
    silent = ~told.exact | (moved & (not setup.parts.constraints))
    told = Population(proposal.x, jnp.where(moved, jnp.inf, told.y), told.exact)
    rises = told.y - proposal.base
    joining = proposal.stride > 0

    def enter(known: lines.Line, row: Array) -> tuple[lines.Line, None]:
        variable = (proposal.first + row) % d
        old = _row(known, variable)
        # The context may have moved along this line since the point was chosen.
        since = jnp.sum(old.rise, where=old.t == proposal.origin[variable])
        new = lines.insert(old, told.x[row, variable], rises[row] + since)
        skipped = silent[row] | (joining & (row == 0))
        return _with_row(known, variable, optax.tree.where(skipped, old, new)), None

    # Gains that did not hold together were no gains.
    refuted = joining & ~(rises[0] < 0)
    known = turn.lines._replace(rise=jnp.where(refuted, jnp.abs(turn.lines.rise), turn.lines.rise))
    known = flow.scan(enter, known, jnp.arange(len(rises), dtype=jnp.int32))[0]
    context = join(turn.context, told).best()
    trials = turn.trials + count
    at_context = jnp.where(known.t == context.x.T, known.rise, 0)
    rebased = known.rise - jnp.sum(at_context, axis=1, keepdims=True)
    known = known._replace(rise=jnp.where(jnp.isfinite(known.t), rebased, 0))
    significant = turn.mark - context.y[0] > _SIGNIFICANT * jnp.min(
        jax.vmap(lines.typical_rise)(known)
    )
    return turn._replace(
        lines=known,
        context=context,
        trials=trials,
        gained_at=jnp.where(significant, trials, turn.gained_at),
        mark=jnp.where(significant, context.y[0], turn.mark),
    )


def cut_short(turn: LineSearch, now: Array) -> LineSearch:
    return turn._replace(issued=jnp.where(now, turn.lines.t.size, turn.issued))


def finished(setup: PlusSetup, turn: LineSearch, patience: Array) -> Array:
    """Whether `patience` laps have brought no significant gain, or the lines are full."""
    d = len(turn.first)
    full = turn.issued + setup.config.batch_size > (_CAPACITY - 1) * d
    idle = (turn.trials - turn.gained_at).astype(turn.mark.dtype)
    return full | (idle >= patience * d)


def _row(known: lines.Line, variable: Array) -> lines.Line:
    return lines.Line(known.t[variable], known.rise[variable])


def _with_row(known: lines.Line, variable: Array, line: lines.Line) -> lines.Line:
    return lines.Line(known.t.at[variable].set(line.t), known.rise.at[variable].set(line.rise))
