"""The loop of Fig. 1. The paper's five methods are this loop with parts left out."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cedagp_jax.algorithms.contract import Batch, Evaluations
from cedagp_jax.algorithms.diagnostics import Diagnostics
from cedagp_jax.algorithms.paper import schedule, steps, surrogate
from cedagp_jax.algorithms.paper.settings import Params, Setup
from cedagp_jax.algorithms.paper.state import State, first_state
from cedagp_jax.surrogates.gp import Prediction


class PaperMethod(Setup):
    """An EDA on whole vectors, with or without a surrogate and a coevolving population."""

    def init(self, key: Array, params: Params, known: Evaluations | None = None) -> State:
        """Both populations start uniformly in the box."""
        return first_state(self, key, params, known)

    def ask(self, state: State, params: Params) -> tuple[State, Batch]:
        last = state.pending
        state, noise = steps.draw_noise(self, state)
        state = steps.sample_whole_vectors(state, noise[0])  # Eq. 4
        if self.surrogate:
            state = steps.score_whole_vectors(self, state, params)  # Eq. 1
        if self.coevolution:  # population 1 receives population 2's elites
            state = steps.let_sub_vectors_take_turns(self, state, noise[1], params)  # Eq. 2-3
        return steps.choose_exact_evaluations(self, state, first=last)

    def tell(
        self, state: State, batch: Batch, y: Array, params: Params
    ) -> tuple[State, Diagnostics]:
        state, error = steps.take_exact_values(state, batch, y)
        if self.surrogate:
            state = steps.rebuild_surrogate_if_due(self, state, params)  # Eq. 5-7
        if self.coevolution:
            state = steps.regroup_sub_vectors_if_due(self, state, params)  # PCA
        state = steps.select_whole_vectors(self, state, params)  # Eq. 1, then EM
        if self.coevolution:  # population 2 receives population 1's best
            state = steps.share_best_solution(state)
        return steps.control_evolution(self, state, error)  # section 3.4.2

    def predict(self, state: State, x: ArrayLike) -> Prediction:
        """The current surrogate's ŷ and σ̂ at (m, d) points of the unit box."""
        if state.model is None:
            raise ValueError("this method has no surrogate")
        return surrogate.predict(self.config, state.model, jnp.asarray(x))

    @property
    def budget(self) -> int:
        return schedule.budget(self)

    def rounds(self, max_evals: int | None) -> int:
        return schedule.rounds(self, max_evals)
