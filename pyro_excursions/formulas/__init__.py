"""A model changed from outside: other priors, formulas for its parameters, more parts."""
