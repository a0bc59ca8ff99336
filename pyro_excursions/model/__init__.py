"""Processes: a drift, priors and a rule for events, with their likelihood and simulation."""
