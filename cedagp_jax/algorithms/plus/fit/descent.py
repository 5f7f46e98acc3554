"""A descent: Gauss-Newton steps on the residuals' GP, in a trust region about the best point.

Where a step fails or nothing is left to gain, and the slopes are blurred, it probes them instead.
Its first d probes are its opening.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cedagp_jax.algorithms.plus import proposals
from cedagp_jax.algorithms.plus.fit import archive as archives
from cedagp_jax.algorithms.plus.fit import frame as frames
from cedagp_jax.algorithms.plus.fit import moves
from cedagp_jax.algorithms.plus.fit.archive import Archive
from cedagp_jax.algorithms.plus.fit.frame import Frame, Warp
from cedagp_jax.algorithms.plus.proposals import Pending, Phase, Proposal
from cedagp_jax.algorithms.plus.settings import PlusParams, PlusSetup
from cedagp_jax.surrogates import residual_gp
from cedagp_jax.surrogates.fitting import Tuning
from cedagp_jax.surrogates.residual_gp import ResidualGP

_FAILED = 0.1  # a step that brings less of its promised gain has failed
_GOOD = 0.6  # and one that brings more is good
_BLURRED = 5.0  # in radii
_BLIND = 300.0  # in radii
_PROBE = 0.3  # in radii
_SHORTER = 0.35  # in steps
_HOPE = 0.03  # the share of its lag that a descent must be promised
_PACE = 0.1  # and the share that it must soon make up
_OUT_OF_SIGHT = 1e12  # in the frame; the GP takes a distance to its sixth power
_SPARE = 8  # random probes, in case the others are pending
_CREEP = 1e-3  # of its value: what a leading descent must soon gain


class Verdict(enum.IntEnum):
    """How a descent stands. If it is `ROUGH`, there may be more to gain by other means."""

    GOING = 0
    CONVERGED = 1
    BEATEN = 2
    ROUGH = 3


class Descent(NamedTuple):
    """Its `archive`, the GP's `tuning` and the trust `radius`, in box widths.

    It is `doubtful` after a poor step. `misses` counts failures, after each of which a step goes
    `aside`. `idle` counts the evaluations since the value last fell enough, to `mark`; so many
    `abreast` are evaluated at once.
    """

    archive: Archive
    tuning: Tuning
    radius: Array
    doubtful: Array
    misses: Array
    aside: Array
    idle: Array
    mark: Array
    abreast: Array
    verdict: Array


def start(setup: PlusSetup, archive: Archive, radius: Array | float) -> Descent:
    x = archive.seen.x
    none = jnp.int32(0)
    zero = jnp.zeros((), x.dtype)
    return Descent(
        archive=archive,
        tuning=residual_gp.first_tuning(setup.config.optimizer, setup.dim, x.dtype),
        radius=zero + radius,
        doubtful=jnp.bool_(False),
        misses=none,
        aside=jnp.bool_(False),
        idle=none,
        mark=zero + jnp.inf,
        abreast=none,
        verdict=jnp.int32(Verdict.GOING),
    )


def propose(
    setup: PlusSetup,
    descent: Descent,
    warp: Warp | None,
    best: Array,
    draws: Array,
    pending: Pending | None,
    params: PlusParams,
) -> tuple[Descent, Proposal, Array]:
    """A batch or else a verdict, and the map (d, n) from the archive's rows to slopes.

    `best` is the value to beat, and `draws` are standard normal. A step's promise is the share of
    the value that it should gain.
    """
    d = setup.dim
    seen = descent.archive.seen
    floats = jnp.finfo(draws.dtype)
    gp, tuning, frame, count = _refit(setup, descent, warp, params)
    value = jnp.min(seen.y)
    radius = jnp.maximum(descent.radius, gp.grain * float(setup.parts.noisy))
    scales = jnp.sqrt(gp.lengths / gp.length)
    axes = radius * scales * moves.stretch(setup, gp, radius * scales)
    axes = jnp.where(descent.aside, moves.detour(axes, descent.misses, draws[-1]), axes)
    step = moves.step(setup, gp, frame, count, axes, seen, draws)
    offsets = jnp.stack([0 * step.x, step.x - gp.centre])
    before, after = jnp.sum(residual_gp.mean(gp, offsets)[:, :count] ** 2, axis=1)
    promise = jnp.where(jnp.isinf(value), 1, 1 - after / (before + floats.tiny))
    stride = jnp.minimum(jnp.linalg.norm(offsets[1] / scales), jnp.max(axes / scales))

    # Where nothing is left to gain, small probes must confirm it. Standard errors need them too.
    opening = jnp.sum(seen.exact) <= d
    pointless = ~((promise > floats.eps**0.64) & (stride > floats.eps**0.83))
    flat = pointless & ~opening & ~descent.aside
    radius = jnp.where(flat, jnp.minimum(radius, jnp.maximum(floats.eps**0.25, gp.grain)), radius)
    reach = jnp.maximum(radius, gp.grain)
    stretch = moves.stretch(setup, gp, reach * scales)
    blurs, directions = residual_gp.blur(gp, scales / stretch)
    blurred = blurs[0] > _BLURRED * reach
    probing = opening | (blurred & (descent.doubtful | flat)) | (blurs[0] > _BLIND * reach)
    probing |= pointless & descent.aside

    # A sharp model that promises little, with room to spare, has found a basin that is no better.
    sharp = ~blurred & ~descent.aside & (jnp.sum(seen.exact) > d + 2) & jnp.isfinite(value)
    hopeless = sharp & (stride < 0.9 * radius) & (promise * value < _HOPE * (value - best))
    smooth = ~step.binding & (not setup.parts.grid.axes) & (not setup.parts.noisy)
    settled = jnp.where(smooth, Verdict.CONVERGED, Verdict.ROUGH)
    lost = (radius < floats.eps**0.7) | ~jnp.isfinite(before + blurs[0])
    verdict = jnp.where(hopeless, Verdict.BEATEN, descent.verdict)
    verdict = jnp.where(flat & ~probing, settled, verdict)
    verdict = jnp.where(lost, Verdict.ROUGH, verdict).astype(jnp.int32)

    # A batch probes around its step, so that the next step has fresh slopes if this one succeeds.
    length = jnp.where(probing, jnp.where(opening, reach, _PROBE * reach), _PROBE * stride)
    origin = jnp.where(probing, gp.centre, step.x)
    axes = length * scales * moves.stretch(setup, gp, length / _PROBE * scales)
    b = setup.config.batch_size
    spare = draws[: b if pending is None else b + d + _SPARE]
    points = moves.probes(
        gp, frame, count, origin, directions, axes, opening, descent.misses, spare
    )
    steps = jnp.stack([step.x, gp.centre + _SHORTER * offsets[1]])
    stepped = jnp.concatenate([steps[: 1 + (b > 2)], points])[: len(points)]
    points = setup.parts.grid.snap(frame.to_box(jnp.where(probing, points, stepped)))
    if pending is not None:
        taken = proposals.crowded(pending, points, frame.to_box(origin))
        taken = taken.at[0].set(proposals.crowded(pending, points[:1], gp.centre)[0])
        points = points[jnp.argsort(taken)[:b]]
        probing = probing | taken[0]
    abreast = b + proposals.count(pending, Phase.DESCENT)
    descent = descent._replace(
        tuning=tuning, radius=radius, doubtful=flat, abreast=abreast, verdict=verdict
    )
    notes = {"stride": jnp.where(probing, 0, stride), "promise": promise, "base": value}
    return descent, proposals.plain(points, **notes), residual_gp.slope_weights(gp)


def learn(
    setup: PlusSetup,
    descent: Descent,
    proposal: Proposal,
    told: Archive,
    count: Array,
    failed: Array,
    best: Array,
) -> Descent:
    """Take `count` points of a batch. Its first was any step, and may have `failed`."""
    old = descent.archive.seen
    radius = descent.radius
    stride = proposal.stride
    before = proposal.base
    improved = old.beaten_by(told.seen)
    brought = 1 - told.seen.y[0] / before
    ratio = jnp.where(
        jnp.isinf(before), improved[0].astype(brought.dtype), brought / proposal.promise
    )
    poor = ~(ratio >= _FAILED)
    widest = 0.5 * setup.dim**0.5
    grown = jnp.where(
        ratio < _GOOD, jnp.maximum(stride, radius / 2), jnp.clip(2 * stride, radius, widest)
    )
    judged = jnp.where(poor, jnp.minimum(radius / 2, stride), grown)
    # A failure that is in doubt is tried again, and says nothing yet.
    stepped = (stride > 0) & (told.seen.exact[0] | failed)
    judged = jnp.where(descent.aside, jnp.where(poor, radius, jnp.maximum(radius, stride)), judged)
    radius = jnp.where(stepped, judged, jnp.where(failed, 0.7 * radius, radius))

    archive = archives.add(descent.archive, told)
    value = jnp.min(archive.seen.y)
    b = descent.abreast
    behind = jnp.isfinite(value) & (value > best * (1 + _CREEP))
    wanted = jnp.where(behind, _PACE * (value - best), _CREEP * value)
    gained = jnp.where(jnp.isinf(value), jnp.any(improved), descent.mark - value > wanted)
    opened = jnp.sum(old.exact) > setup.dim
    idle = jnp.where(gained, 0, descent.idle + jnp.where(opened | failed, count, 1))
    patience = jnp.where(
        behind, jnp.maximum(3 + setup.dim, 3 * b), jnp.maximum(20 + 6 * setup.dim, 8 * b)
    )
    stuck = jnp.where(behind, Verdict.BEATEN, Verdict.ROUGH)
    verdict = jnp.where(idle > patience + jnp.where(opened, 0, setup.dim), stuck, Verdict.GOING)
    return descent._replace(
        archive=archive,
        radius=radius,
        doubtful=descent.doubtful | (stepped & poor & ~failed),
        misses=descent.misses + jnp.int32(failed & ~descent.aside),
        aside=stepped & failed & ~descent.aside,
        idle=idle,
        mark=jnp.where(gained, value, descent.mark),
        verdict=verdict.astype(jnp.int32),
    )


def _refit(
    setup: PlusSetup, descent: Descent, warp: Warp | None, params: PlusParams
) -> tuple[ResidualGP, Tuning, Frame, int]:
    """The GP of so many compressed residuals and any constraints, its next tuning and frame."""
    archive = descent.archive
    row = descent.archive.best_row
    residuals = archives.compressed(archive, row)
    x, values, used = archive.seen
    outputs = jnp.concatenate([residuals, values[:, 1:]], axis=1)
    count = residuals.shape[1]
    how = setup.parts.noisy, setup.config.optimizer, params.learning_rate
    frame = frames.about(warp, x, residuals, used, row)
    x = frame.from_box(x)
    used &= jnp.max(jnp.abs(x), axis=1) < _OUT_OF_SIGHT
    fit = residual_gp.step(descent.tuning, x, outputs, used, row, count, *how)
    return *fit, frame, count
