"""Cheap stand-ins for the objective: Gaussian processes and an RBF network."""
