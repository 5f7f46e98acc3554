"""`OptunaSampler` beside Optuna's own samplers."""
