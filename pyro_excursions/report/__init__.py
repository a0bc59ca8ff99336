"""A fit written out: a page for people, and JSON for programs."""

from pyro_excursions.report.page import write_report
from pyro_excursions.report.summary import write_summary

__all__ = ["write_report", "write_summary"]
