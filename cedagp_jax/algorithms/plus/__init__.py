"""`ceda-gp-plus`: the idea of the paper, rebuilt to learn from every evaluation."""
