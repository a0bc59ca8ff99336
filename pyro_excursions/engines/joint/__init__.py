"""Engines for axes that interact: path sampling, a particle filter, and the bridge baseline."""
