"""`ceda-gp-plus` for problems with constraints, integer variables or noise."""
