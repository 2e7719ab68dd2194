"""Posteriors: their densities, samplers, diagnostics and summaries."""
