"""Evaluating, sizing and optimising a test."""
