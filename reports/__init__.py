"""The HTML report, drawn from a run folder."""

from typing import TYPE_CHECKING

from ..common.lazy import lazy_names

if TYPE_CHECKING:
    from .page import write_report

# The monitor's page must not load Flower.
__getattr__ = lazy_names(__name__, write_report=".page")

__all__ = ["write_report"]
