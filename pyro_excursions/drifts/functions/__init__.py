"""Drifts from users' own code."""
