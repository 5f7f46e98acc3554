"""The host's side of constraints, integer variables and noise. See docs/engineering.md."""
