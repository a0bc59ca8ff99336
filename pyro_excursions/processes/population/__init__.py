"""Many cells that hear each other."""
