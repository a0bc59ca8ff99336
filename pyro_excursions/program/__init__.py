"""A Pyro model as a function of one vector."""
