"""The Python loop behind `minimize` and `Optimizer`: one scheduler over one table of trials."""
