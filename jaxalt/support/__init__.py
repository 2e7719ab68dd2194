"""Errors, limits, names, files and display blocks. Nothing here imports JAX."""
