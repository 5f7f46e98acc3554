"""How well the residuals that a fit has paid for fix its parameters."""
