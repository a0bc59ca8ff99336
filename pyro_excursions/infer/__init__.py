"""Inference algorithms over a bare log-density of one vector. They know nothing of events."""
