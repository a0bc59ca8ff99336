"""Every use of a dependency's private names, in one module for each dependency.

tests/test_compat.py says which name has moved when a new version breaks one of these.
"""
