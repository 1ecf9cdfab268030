"""What training records about a run, and the page that shows it."""

from trl_papo.report.writing import write_report

__all__ = ["write_report"]
