"""The first cases of the table of varied fits, whose every error is held to the textbook's."""

import numpy as np
import pytest

from experiments.least_squares import varied


# Each curve with each kind of bounds; and an offset on its bound, too small to show its slope.
@pytest.mark.parametrize("seed", [*range(36), 51])
def test_varied_fits_have_the_textbooks_errors_or_a_true_reason(seed):
    found = varied.judged(seed, varied.search(seed))
    assert not np.any(np.abs(np.array(found["ratios"]) - 1) > 0.1) and not found["untrue"]
    if found["linear"]:
        assert found["reached"] and set(found["caveats"]) <= {"", "on its lower bound"}
