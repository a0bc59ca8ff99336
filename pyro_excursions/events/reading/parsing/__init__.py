"""Cells become numbers, labels and times."""
