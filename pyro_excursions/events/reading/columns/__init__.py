"""A table's columns get their roles."""
