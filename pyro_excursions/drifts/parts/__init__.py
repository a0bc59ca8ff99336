"""The terms that drifts are made of."""
