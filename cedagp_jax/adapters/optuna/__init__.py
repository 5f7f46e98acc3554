"""The search as a sampler for Optuna."""

try:
    from optuna.trial import FrozenTrial
except ModuleNotFoundError as error:
    raise ImportError("OptunaSampler needs Optuna: pip install 'cedagp-jax[optuna]'") from error

if not hasattr(FrozenTrial, "constraints"):
    raise ImportError("OptunaSampler needs Optuna 5: pip install --upgrade 'cedagp-jax[optuna]'")
