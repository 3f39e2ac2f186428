"""How good a fit is: its convergence, its residuals and the number of components."""
