"""The compiled loops: `run` scans a method with a JAX objective, and `sweep` maps it over seeds."""
