"""The Euler-Maruyama simulator."""
