"""Where the real problems come from. Each source has `PROBLEMS`: a builder for each name."""
