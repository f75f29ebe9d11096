"""The HTML report, drawn from a run folder."""

from .page import write_report

__all__ = ["write_report"]
