"""Judging a model: residuals, nonparametric estimates, goodness of fit, tests and rankings."""
