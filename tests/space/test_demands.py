"""Constraints, integers and noise that cannot be honoured are refused by name."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import SQUARE, Recorded

from cedagp_jax import minimize

HALF_PLANE = LinearConstraint([1, 1], ub=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "eda", "constraints": HALF_PLANE}, "'eda' does not support constraints"),
        ({"method": "ceda-gp", "noisy": True, "integrality": 1}, "support integrality or noisy"),
        ({"method": "eda", "expensive_constraints": 1}, "does not support expensive_constraints"),
        ({"noisy": True, "options": {"use_gp": False}}, "need use_gp=True"),
        ({"constraints": [HALF_PLANE, np.sum]}, r"constraints\[1\] must be a LinearConstraint"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, "3 columns, but there are 2 variables"),
        ({"constraints": LinearConstraint([1, np.nan], 0)}, "coefficient that is not finite"),
        ({"constraints": LinearConstraint([1, 1], 1, 0)}, "limits that nothing satisfies"),
        ({"constraints": NonlinearConstraint(np.prod, 0, 0), "x0": [1, 0.5]}, "x0 breaks the c"),
        ({"constraints": NonlinearConstraint(np.abs, 0, [1, 2, 3])}, "one number or 2"),
        ({"constraints": NonlinearConstraint(lambda x: None, 0, 1)}, "but returned None"),
        ({"constraints": HALF_PLANE, "x0": [1, 0.5]}, "x0 breaks the constraints by 1.5"),
        ({"expensive_constraints": True}, "expensive_constraints must be a whole number"),
        ({"expensive_constraints": 10**9}, "too many constraints"),
        ({"expensive_constraints": 1, "warm_start": ([[0, 0]], [1])}, r"shape \(n, 2\), the exp"),
        ({"integrality": [True] * 3}, "integrality must be True, False or 2 such flags"),
        ({"integrality": [0, 1], "x0": [0.5, 0.5]}, r"x\[1\] = 0.5, which is no whole number"),
        ({"integrality": True, "bounds": [(0, 1), (0.2, 0.8)]}, r"x\[1\].* hold no whole number"),
        ({"noisy": "no"}, "noisy must be True or False"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(arguments, message):
    fun = Recorded()
    with pytest.raises(ValueError, match=message):
        minimize(fun, **{"bounds": SQUARE, "max_evals": 5, **arguments})
    assert not fun.calls


@pytest.mark.parametrize("returned", [1.0, [1, 2], (1, [2, 3, 4]), (1, ["2", 3]), {1, 2, 3}, None])
def test_a_wrong_set_of_outputs_is_named(returned):
    with pytest.raises(
        ValueError, match="a value and 2 of the expensive constraints, but returned"
    ):
        minimize(lambda x: returned, SQUARE, x0=[0, 0], max_evals=1, expensive_constraints=2)
