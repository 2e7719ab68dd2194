"""A life distribution with a linear predictor in the stresses."""
