"""Confidence and prediction intervals, and corrections for bias."""
