"""Objects in memory become tables."""
