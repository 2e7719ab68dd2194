"""Stress: its relations to life, its profiles over time, and the exposure that it causes."""
