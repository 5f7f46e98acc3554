"""`ceda-gp-plus` under the contract: each round is one batch of a generation."""

import dataclasses
import math
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import DTypeLike

from cedagp_jax.algorithms.configured import Configured
from cedagp_jax.algorithms.contract import Batch, Evaluations, check_known, check_values
from cedagp_jax.algorithms.plus import buffer, coevolution, proposals, retries
from cedagp_jax.algorithms.plus.fit.frame import Warp
from cedagp_jax.algorithms.plus.observed import observe
from cedagp_jax.algorithms.plus.proposals import Pending, Phase, Proposal
from cedagp_jax.algorithms.plus.recommendation import Recommendation
from cedagp_jax.algorithms.plus.settings import (
    Parts,
    PlusConfig,
    PlusParams,
    PlusParamsWithParts,
    PlusSetup,
    make_setup,
)
from cedagp_jax.evolution.population import Population, join
from cedagp_jax.numerics import flow
from cedagp_jax.numerics.batching import one_at_a_time
from cedagp_jax.numerics.signatures import full_precision
from cedagp_jax.surrogates import axis_gp

LARGEST_DIM = 200
LARGEST_BATCH = 256


class PlusState(NamedTuple):
    """The `search`, and its latest `generation`, of whose g points so many are `left` to ask for.

    `proposal` is that of the latest batch.
    """

    search: coevolution.SearchState
    generation: Proposal
    left: Array
    proposal: Proposal
    buffer: buffer.Buffer
    retries: retries.Retries

    @property
    def best(self) -> Population:
        return join(self.search.best, self.buffer.told.population).best()


class PlusDiagnostics(NamedTuple):
    """One round of `ceda-gp-plus`.

    `phase`: 0 for a run's opening, 1 for the whole vectors, 2 for the lines, 3 for sub-vectors;
    in a fit, 4 for a descent and 5 for exploration; and 6 while a prior leads.
    `spread`: root-mean-square deviation of the whole vectors' Gaussian, in box widths.
    `runs`: runs begun so far. `repairs`: failed GP fits so far.
    """

    phase: Array
    spread: Array
    runs: Array
    repairs: Array


@dataclasses.dataclass(frozen=True)
class Plus(Configured):
    """With constraints or residuals among its `parts`, a value is a row: objective, then those.

    `tell` trains on `batch.x`, so a driver may move a point before it is evaluated. One that asks
    again before it tells keeps each `state.proposal` for `tell`, and shows `ask` what is `pending`.
    Its points have no derivative, so that of a run's values is the objective's own at those points.
    """

    config: PlusConfig
    parts: Parts = Parts()

    name: ClassVar[str] = "ceda-gp-plus"
    capabilities = frozenset({"batch_size", "parts", "asynchronous"})
    part_params = PlusParamsWithParts

    def __post_init__(self) -> None:
        if self.dim > LARGEST_DIM:
            raise ValueError(f"ceda-gp-plus takes at most {LARGEST_DIM} variables, not {self.dim}")
        if self.config.batch_size > LARGEST_BATCH:
            raise ValueError(f"batch_size is at most {LARGEST_BATCH}, not {self.config.batch_size}")
        if self.config.prior is not None and not self.config.use_gp:
            raise ValueError("a prior needs use_gp=True")
        if self.parts != Parts() and not self.config.use_gp:
            raise ValueError("constraints, integer variables, noise and residuals need use_gp=True")

    @property
    def budget(self) -> int:
        return 100 * max(self.dim, 3)

    def rounds(self, max_evals: int | None) -> int:
        return math.ceil((max_evals or self.budget) / self.config.batch_size)

    @full_precision
    def init(
        self,
        key: Array,
        params: PlusParams,
        known: Evaluations | None = None,
        warp: Warp | None = None,
    ) -> PlusState:
        """A fit does better for knowing the `warp` from the unit box to the user's parameters."""
        _refuse_derivatives(params)
        setup = self._setup(params)
        known = jax.lax.stop_gradient(known)
        seen = residuals = None
        if known is not None and len(known.y):
            check_known(known, self.dim, self.parts.constraints + self.parts.residuals)
            x = jnp.asarray(known.x, jnp.result_type(params.alpha))
            y, residuals = self._split(jnp.asarray(known.y), x.dtype)
            seen = observe(x, y, jnp.ones(len(x), bool))
        search = coevolution.init(setup, key, params, seen, residuals, warp)
        x = search.best.x
        generation = proposals.plain(jnp.tile(x, (setup.generation, 1)))
        proposal = proposals.plain(jnp.tile(x, (self.config.batch_size, 1)))
        nothing = buffer.empty(setup, x[0])
        return PlusState(
            search, generation, jnp.int32(0), proposal, nothing, retries.start(proposal)
        )

    @full_precision
    def ask(
        self, state: PlusState, params: PlusParams, pending: Pending | None = None
    ) -> tuple[PlusState, Batch]:
        """The next batch, which keeps away from the `pending` points."""
        _refuse_derivatives(params)
        setup = self._setup(params)
        b = self.config.batch_size

        def next_generation() -> PlusState:
            search, generation = coevolution.propose(setup, state.search, pending, params)
            ended = search.epoch != state.search.epoch
            kept = optax.tree.where(ended, buffer.empty(setup, generation.origin), state.buffer)
            search = search._replace(best=optax.tree.where(ended, state.best, search.best))
            left = coevolution.size(setup, search)
            return state._replace(search=search, generation=generation, left=left, buffer=kept)

        again = retries.fill_a_batch(state.retries)
        due = (state.left == 0) & ~again
        state = one_at_a_time(lambda: flow.cond(due, next_generation, lambda: state))
        generation = state.generation
        issued = coevolution.size(setup, state.search) - state.left
        proposal = generation._replace(
            x=jax.lax.dynamic_slice_in_dim(generation.x, issued, b),
            failures=generation.failures[:b],
            stride=jnp.where(issued == 0, generation.stride, 0),
        )
        unconfirmed, proposal, x = retries.overlay(state.retries, self.parts.grid, proposal)
        left = jnp.where(again, state.left, state.left - b)
        return state._replace(left=left, proposal=proposal, retries=unconfirmed), Batch(
            x, jnp.ones(b, bool)
        )

    @full_precision
    def tell(
        self,
        state: PlusState,
        batch: Batch,
        y: Array,
        params: PlusParams,
        proposal: Proposal | None = None,
    ) -> tuple[PlusState, PlusDiagnostics]:
        """Take the values of the latest batch, or one `needed` row of any that has a `proposal`.

        A point that nobody asked for comes with `proposals.plain`.
        """
        check_values(batch, y, self.parts.constraints + self.parts.residuals)
        _refuse_derivatives(params)
        batch, y = jax.lax.stop_gradient((batch, y))
        setup = self._setup(params)
        in_order = proposal is None
        proposal = state.proposal if proposal is None else proposal
        y, residuals = self._split(y, batch.x.dtype)
        seen = observe(jnp.clip(batch.x, 0, 1), y, batch.needed)
        unconfirmed, told = retries.sift(state.retries, proposal, seen)
        # A batch that is wholly in doubt leaves its place to its retries.
        arrived = batch.needed | in_order
        arrived &= jnp.any(arrived & (told.exact == seen.exact))

        # The whole vectors learn from a generation's worth of values, and the others at once.
        gathers = (proposal.phase == Phase.WHOLE_VECTORS) & (proposal.epoch == state.search.epoch)
        nothing = buffer.empty(setup, proposal.origin)
        news = optax.tree.where(gathers, state.buffer, nothing)
        news = buffer.add(news, proposal, told, residuals, arrived, keep=~gathers)
        complete = news.filled >= jnp.where(gathers, setup.generation, 1)
        kept = optax.tree.where(complete, nothing, news)

        def learned() -> coevolution.SearchState:
            search = coevolution.learn(setup, state.search, proposal, news, in_order, params)
            # No sooner, or the run would seem to lag behind values of its own.
            return search._replace(best=join(search.best, news.told.population).best())

        search = one_at_a_time(lambda: flow.cond(complete, learned, lambda: state.search))
        state = state._replace(
            search=search,
            buffer=optax.tree.where(gathers, kept, state.buffer),
            retries=unconfirmed,
        )
        spread = jnp.sqrt(jnp.mean(search.run.whole.gaussian.deviations**2))
        return state, PlusDiagnostics(search.phase, spread, search.tally.begun, search.repairs)

    @full_precision
    def recommend(
        self,
        state: PlusState,
        params: PlusParams = PlusParams(),  # noqa: B008
        *,
        estimate: bool = True,
    ) -> Recommendation:
        """Under noise, the evaluated point that seems best. Its value is +inf if there is none.

        Without an `estimate` it is quicker, and the value is rough.
        """
        return coevolution.recommend(self._setup(params), state.search, estimate)

    @full_precision
    def length_scales(self, state: PlusState, params: PlusParams) -> Array | None:
        """Those (d,) of the sub-vectors' GP, at the best point. It alone has one for each axis."""
        if not (self.config.use_subvectors and self.config.use_gp):
            return None
        stretch = axis_gp.stretch_of(state.search.run.sub.tuning.theta, params.flexibility)
        return stretch.lengths(state.best.x[0])

    @property
    def batch_size(self) -> int:
        return self.config.batch_size

    def with_batch_size(self, batch_size: int) -> Self:
        config = dataclasses.replace(self.config, batch_size=batch_size)
        return dataclasses.replace(self, config=config)

    def with_parts(self, parts: Parts) -> Self:
        return dataclasses.replace(self, parts=parts)

    def _split(self, y: Array, dtype: DTypeLike) -> tuple[Array, Array | None]:
        if not (m := self.parts.residuals):
            return y, None
        return y[:, :-m], y[:, -m:].astype(dtype)

    def _setup(self, params: PlusParams) -> PlusSetup:
        return make_setup(self.dim, self.bound_config(params), self.parts)


def _refuse_derivatives(params: PlusParams) -> None:
    """The search's choices are discrete, so a derivative in its settings would mislead."""

    def refuse(primals: tuple, tangents: tuple) -> tuple:
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)):
            raise ValueError(
                "ceda-gp-plus has no derivative in its settings or its prior: use learn_settings, "
                "learn_prior, or one of the paper's methods with relaxed=True"
            )
        return primals[0], tangents[0]

    same = jax.custom_jvp(lambda params: params)
    same.defjvp(refuse, symbolic_zeros=True)
    same(params)
