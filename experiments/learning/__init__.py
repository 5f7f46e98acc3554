"""Learned settings beside the defaults and a random search, and the estimators side by side."""
