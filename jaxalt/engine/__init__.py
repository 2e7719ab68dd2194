"""Compiling, threads, small algebra and the solver. Nothing here knows of life testing."""
