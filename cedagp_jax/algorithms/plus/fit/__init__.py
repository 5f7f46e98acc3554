"""The part of the search that a fit adds: it models the residuals, not their sum of squares."""
