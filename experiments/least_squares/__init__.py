"""Fits from their residuals, beside least-squares solvers."""
