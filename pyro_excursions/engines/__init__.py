"""Likelihood engines. They know tensors and a drift, and nothing of Pyro, files or plots."""
