"""The names under which release e36bbd5 pickled a `SweepResult`. Only pickle imports this."""

import sys
import types

from cedagp_jax.algorithms.paper.state import Diagnostics
from cedagp_jax.algorithms.plus.method import PlusDiagnostics
from cedagp_jax.sweeps.result import SweepResult

_MOVED = {
    ("cedagp_jax.drivers.sweep_result", "SweepResult"): SweepResult,
    ("cedagp_jax.algorithms.diagnostics", "Diagnostics"): Diagnostics,
    ("cedagp_jax.algorithms.plus.method", "Diagnostics"): PlusDiagnostics,
}
for (module, name), today in _MOVED.items():
    setattr(sys.modules.setdefault(module, types.ModuleType(module)), name, today)
