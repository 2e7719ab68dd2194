"""Tests that watch units until they fail: their events, their information, and their plan as the data show it."""
