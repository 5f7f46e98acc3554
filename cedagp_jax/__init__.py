"""CEDA-GP: optimisation of expensive black-box functions, in JAX.

The names below load on first use, so that worker processes need not import JAX.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cedagp_jax.adapters.evosax import from_evosax as from_evosax
    from cedagp_jax.adapters.optuna.sampler import OptunaSampler as OptunaSampler
    from cedagp_jax.adapters.scipy import scipy_method as scipy_method
    from cedagp_jax.algorithms import METHODS as METHODS
    from cedagp_jax.algorithms import make_method as make_method
    from cedagp_jax.algorithms.checking import check_method as check_method
    from cedagp_jax.algorithms.contract import Batch as Batch
    from cedagp_jax.algorithms.contract import Evaluations as Evaluations
    from cedagp_jax.algorithms.contract import Method as Method
    from cedagp_jax.algorithms.paper.parts import GaussianMixture as GaussianMixture
    from cedagp_jax.algorithms.paper.parts import GaussianProcess as GaussianProcess
    from cedagp_jax.algorithms.paper.parts import RBFNetwork as RBFNetwork
    from cedagp_jax.algorithms.parts import Distribution as Distribution
    from cedagp_jax.algorithms.parts import Surrogate as Surrogate
    from cedagp_jax.analysis.compare import compare as compare
    from cedagp_jax.analysis.contenders import share_of_targets as share_of_targets
    from cedagp_jax.analysis.ioh import write_ioh as write_ioh
    from cedagp_jax.compile_cache import use_compile_cache as use_compile_cache
    from cedagp_jax.learning.learn import learn_settings as learn_settings
    from cedagp_jax.learning.learned import Learned as Learned
    from cedagp_jax.learning.learned import load_learned as load_learned
    from cedagp_jax.learning.prior import learn_prior as learn_prior
    from cedagp_jax.records.prior import Prior as Prior
    from cedagp_jax.records.prior import load_prior as load_prior
    from cedagp_jax.records.tables import read_history as read_history
    from cedagp_jax.scheduling.minimize import minimize as minimize
    from cedagp_jax.scheduling.optimizer import Optimizer as Optimizer
    from cedagp_jax.scheduling.result import MinimizeResult as MinimizeResult
    from cedagp_jax.space.problem import Problem as Problem
    from cedagp_jax.space.variables import Choice as Choice
    from cedagp_jax.space.variables import Integer as Integer
    from cedagp_jax.space.variables import Real as Real
    from cedagp_jax.sweeps.result import SweepResult as SweepResult
    from cedagp_jax.sweeps.result import load_sweep as load_sweep
    from cedagp_jax.sweeps.run import Run as Run
    from cedagp_jax.sweeps.run import run as run
    from cedagp_jax.sweeps.sweep import sweep as sweep

_HOMES = {
    "Batch": "algorithms.contract",
    "Choice": "space.variables",
    "Distribution": "algorithms.parts",
    "Evaluations": "algorithms.contract",
    "GaussianMixture": "algorithms.paper.parts",
    "GaussianProcess": "algorithms.paper.parts",
    "Integer": "space.variables",
    "Learned": "learning.learned",
    "METHODS": "algorithms",
    "Method": "algorithms.contract",
    "MinimizeResult": "scheduling.result",
    "Optimizer": "scheduling.optimizer",
    "OptunaSampler": "adapters.optuna.sampler",
    "Prior": "records.prior",
    "Problem": "space.problem",
    "RBFNetwork": "algorithms.paper.parts",
    "Real": "space.variables",
    "Run": "sweeps.run",
    "Surrogate": "algorithms.parts",
    "SweepResult": "sweeps.result",
    "check_method": "algorithms.checking",
    "compare": "analysis.compare",
    "from_evosax": "adapters.evosax",
    "learn_prior": "learning.prior",
    "learn_settings": "learning.learn",
    "load_learned": "learning.learned",
    "load_prior": "records.prior",
    "load_sweep": "sweeps.result",
    "make_method": "algorithms",
    "minimize": "scheduling.minimize",
    "read_history": "records.tables",
    "run": "sweeps.run",
    "scipy_method": "adapters.scipy",
    "share_of_targets": "analysis.contenders",
    "sweep": "sweeps.sweep",
    "use_compile_cache": "compile_cache",
    "write_ioh": "analysis.ioh",
}
# Without its extra, the sampler must not break `import *` or `help`.
__all__ = [name for name in _HOMES if name != "OptunaSampler" or importlib.util.find_spec("optuna")]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
