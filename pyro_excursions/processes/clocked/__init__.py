"""Processes whose hidden path is followed tick by tick: sign changes, and several axes."""
