"""The commands behind every figure in the docs. Run each with `python -m experiments.NAME`."""
