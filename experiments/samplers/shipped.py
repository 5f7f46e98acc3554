"""The tests that Optuna ships for samplers: pytest experiments/samplers/shipped.py

They compile for many spaces, which is too slow for `tests`.
"""

from collections.abc import Callable

import conftest  # noqa: F401  (that of `tests`, for its quick compiles)
import pytest
from optuna.testing import pytest_samplers

from cedagp_jax import OptunaSampler

pytestmark = pytest.mark.filterwarnings("ignore:OptunaSampler leaves")


class TestOptunaSampler(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self) -> Callable[[], OptunaSampler]:
        return OptunaSampler
