"""Readings along a path, and the life that they imply."""
