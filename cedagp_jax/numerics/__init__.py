"""Linear algebra, control flow and descent that hold under every JAX transformation."""
