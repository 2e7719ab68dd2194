"""Solvers and verdicts, fits, intervals, posteriors and model checks."""
