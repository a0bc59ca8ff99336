"""Rows become trials and signals."""
