"""CEDA-GP: optimisation of expensive black-box functions, in JAX."""
