"""The loop of Fig. 1. The paper's five methods are this loop with parts left out."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cedagp_jax.algorithms.contract import Batch, Evaluations
from cedagp_jax.algorithms.paper import schedule, steps, surrogate
from cedagp_jax.algorithms.paper.parts import GaussianMixture, GaussianProcess
from cedagp_jax.algorithms.paper.settings import Params, ParamsWithParts, Setup
from cedagp_jax.algorithms.paper.state import Diagnostics, State, first_state
from cedagp_jax.algorithms.parts import Guarded
from cedagp_jax.checks import check_points
from cedagp_jax.evolution.control import rebuild_due
from cedagp_jax.numerics.signatures import full_precision
from cedagp_jax.surrogates.gp import Prediction


class PaperMethod(Setup):
    """An EDA on whole vectors, with or without a surrogate and a coevolving population."""

    part_params = ParamsWithParts

    @full_precision
    def init(self, key: Array, params: Params, known: Evaluations | None = None) -> State:
        """Both populations start uniformly in the box, unless a prior knows better."""
        return first_state(self._setup(params), key, params, known)

    @full_precision
    def ask(self, state: State, params: Params) -> tuple[State, Batch]:
        setup = self._setup(params)
        last = state.pending
        key, for_1, for_2 = jax.random.split(state.key, 3)
        state = steps.sample_whole_vectors(setup, state._replace(key=key), for_2)  # Eq. 4
        if self.has_surrogate:
            state = steps.score_whole_vectors(setup, state, params)  # Eq. 1
        if self.coevolution:  # population 1 receives population 2's elites
            state = steps.let_sub_vectors_take_turns(setup, state, for_1, params)  # Eq. 2-3
        return steps.choose_exact_evaluations(setup, state, first=last)

    @full_precision
    def tell(
        self, state: State, batch: Batch, y: Array, params: Params
    ) -> tuple[State, Diagnostics]:
        setup = self._setup(params)
        state, error = steps.take_exact_values(setup, state, batch, y)
        paid = steps.paid_in_full(setup, state, batch)
        due = paid & rebuild_due(state.control)
        if self.has_surrogate:
            state = steps.rebuild_surrogate_if_due(setup, state, due)  # Eq. 5-7
        state = steps.select_whole_vectors(setup, state, params)  # Eq. 1, then EM
        if self.coevolution:
            state = steps.select_sub_vectors(setup, state, params)  # Eq. 1
            state = steps.regroup_sub_vectors_if_due(setup, state, due)  # PCA
        if self.coevolution and self.config.exchange:  # population 2 receives population 1's best
            state = steps.share_best_solution(state)
        return steps.control_evolution(setup, state, error, paid)  # section 3.4.2

    @full_precision
    def predict(self, state: State, x: ArrayLike) -> Prediction:
        """The current surrogate's ŷ and σ̂ at (m, d) points of the unit box, or at one (d,)."""
        if state.model is None:
            raise ValueError("this method has no surrogate")
        mean, std = state.predict(check_points(x, self.dim))
        shape = jnp.asarray(x).shape[:-1]
        return Prediction(mean.reshape(shape), std.reshape(shape))

    def length_scales(self, state: State, params: Params) -> Array | None:
        """The surrogate's (d,), in box widths, if it has any."""
        return None if state.model is None else state.with_model(surrogate.length_scales)

    @property
    def origins(self) -> np.ndarray:
        """The population, 2 or 1, that each row of a batch comes from: (rows,)."""
        return np.repeat(np.array([2, 1], np.int8), self.config.population)[: self.rows]

    @property
    def name(self) -> str:
        return self.recipe.name

    @property
    def budget(self) -> int:
        return schedule.budget(self)

    def rounds(self, max_evals: int | None) -> int:
        return schedule.rounds(self, max_evals)

    def check_in_use(self, setting: str) -> None:
        if setting == "prior" and not self.has_surrogate:
            raise ValueError(f"{self.name} has no surrogate to give a prior to: use 'eda-gp'")
        for name, ours in ("surrogate", GaussianProcess), ("distribution", GaussianMixture):
            if name in self.users_parts() and setting in ours._fields and setting != "relaxed":
                raise ValueError(
                    f"{setting} is a setting of {ours.__name__}, which {name} replaces: "
                    f"leave it out, or pass {name}={ours.__name__}({setting}=...)"
                )

    def _setup(self, params: Params) -> Setup:
        """With the user's parts made whole, and the recipe's in the other places."""
        config = self.bound_config(params)
        dtype = jnp.result_type(params.alpha)

        def setting(name: str) -> Any:
            if hasattr(config, name):
                return getattr(config, name)
            return jnp.asarray(getattr(params, name), dtype)

        def part(name: str) -> Any:
            given = getattr(config, name)
            if isinstance(given, GaussianProcess) and config.relaxed:
                given = given._replace(relaxed=True)  # or the gradient would leave its fit out
            if given is not None:
                return Guarded(given)
            ours = getattr(self.recipe, name)
            return ours and ours(*map(setting, ours._fields))

        parts = {name: part(name) for name in ("surrogate", "distribution")}
        return Setup(self.dim, dataclasses.replace(config, **parts), self.recipe)
